// `npm run pds`: runs the reference PDS and a PLC directory, with one account, until Ctrl-C.
import { randomBytes } from 'node:crypto'
import { pdsSettings } from './appview.js'
import { Reference } from './reference.js'

const teardowns = []
async function stop() {
  for (const undo of teardowns.splice(0)) await undo()
  process.exit()
}
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, stop)

const reference = await new Reference().start({ teardown: (undo) => teardowns.unshift(undo) })
const { handle, password } = await reference.signUp('alice')
const account = `PDS=${reference.url} HANDLE=${handle} PASSWORD=${password}`
const settings = `PLC_DIRECTORY_URL=${reference.plcUrl} AUTH_ALLOW_PRIVATE_NETWORK=true`
const hosting = Object.entries({
  ...pdsSettings(reference),
  // Each run has new accounts and a new ENCRYPTION_KEY, which could not open an earlier run's data.
  DATABASE_URL: `sqlite:data/local-pds-${randomBytes(4).toString('hex')}.sqlite`,
  INSTANCE_DOMAIN: 'coves.test',
  FIREHOSE_URL: reference.url,
  HANDLE_RESOLVER_URL: reference.url,
}).map((pair) => pair.join('='))
console.log(`The reference PDS is listening at ${reference.url} until Ctrl-C, and keeps nothing.

export ${account} ${settings}

To keep the server's communities on it and follow its stream, add the next line too.
It gives the server a new database, because the communities end with this PDS.

export ${hosting.join(' ')}
`)
