import { spawnSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { askDevNetwork } from './network.js'
import { script } from './script.js'

// The `check-token` command, with the development network as its directory.
await script(async () => {
  const env = { ...process.env, PLC_DIRECTORY_URL: (await askDevNetwork()).plcUrl }
  const cli = fileURLToPath(new URL('../cli.js', import.meta.url))
  const args = [cli, 'check-token', ...process.argv.slice(2)]
  process.exitCode = spawnSync(process.execPath, args, { env, stdio: 'inherit' }).status ?? 1
})
