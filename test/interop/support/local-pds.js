// `npm run pds`: the reference PDS and PLC directory with one account, until Ctrl-C.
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
console.log(`The reference PDS is listening at ${reference.url} until Ctrl-C, and keeps nothing.

export ${account} ${settings}
`)
