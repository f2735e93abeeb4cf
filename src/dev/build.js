// `npm run build`. Its arguments go to tsc.
import { spawnSync } from 'node:child_process'
import { chmodSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'

// tsc removes nothing, so the output of a moved or deleted file would stay, and be packed.
rmSync('dist', { recursive: true, force: true })
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
const { status } = spawnSync(process.execPath, [tsc, ...process.argv.slice(2)], {
  stdio: 'inherit',
})
if (status !== 0) process.exit(status ?? 1)
await import('./bundle.js')
// npx marks the command as executable only the first time that it runs it.
chmodSync('dist/src/cli.js', 0o755)
