import { nsidOf, readLexicons } from '../../helpers/client.js'

/** Calls our methods as an app does: with @atproto/api, through the user's PDS. */
export function throughPds(agent, appViewDid) {
  const client = agent.withProxy('coves_appview', appViewDid)
  for (const document of readLexicons()) client.lex.add(document)
  return async (name, input) => {
    const nsid = nsidOf(name)
    const args = client.lex.getDef(nsid).type === 'query' ? [input] : [undefined, input]
    return (await client.call(nsid, ...args)).data
  }
}
