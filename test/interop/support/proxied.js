import { readdirSync, readFileSync } from 'node:fs'
import { nsidOf } from '../../helpers/client.js'

const folder = new URL('../../../lexicons/', import.meta.url)
const documents = readdirSync(folder, { recursive: true }).filter((path) => path.endsWith('.json'))

/** Calls our methods as an app does: with @atproto/api, through the user's PDS. */
export function throughPds(agent, appViewDid) {
  const client = agent.withProxy('coves_appview', appViewDid)
  for (const path of documents) client.lex.add(JSON.parse(readFileSync(new URL(path, folder))))
  return async (name, input) => {
    const nsid = nsidOf(name)
    const args = client.lex.getDef(nsid).type === 'query' ? [input] : [undefined, input]
    return (await client.call(nsid, ...args)).data
  }
}
