// `npm run dev`. It is JavaScript so that it runs before anything compiles, and when nothing does.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, watch } from 'node:fs'
import { join } from 'node:path'
import ts from 'typescript'

const SETTLE_MS = 100

/** @type {import('node:child_process').ChildProcess | undefined} */
let server
let hasBuild = false
let timer
let watchers = []
let turn = Promise.resolve()

async function stop() {
  if (server?.exitCode !== null || server.signalCode) return
  server.removeAllListeners('exit').kill('SIGTERM')
  await once(server, 'exit')
}

function start() {
  watchData()
  server = fork('dist/src/dev/main.js').once('exit', (code) => {
    if (code) console.error('The server has stopped. It starts again after the next change.')
  })
}

/** One save can be several events, and one server must be gone before the next needs its port. */
function restart() {
  clearTimeout(timer)
  timer = setTimeout(() => {
    if (hasBuild) turn = turn.then(stop).then(start)
  }, SETTLE_MS)
}

/** What the compiler does not read. Folders are watched, since editors save by replacing a file. */
function watchData() {
  for (const watcher of watchers) watcher.close()
  const folders = readdirSync('lexicons', { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isDirectory())
    .map(({ parentPath, name }) => join(parentPath, name))
  watchers = ['.', 'lexicons', ...folders].map((folder) =>
    watch(folder, (_event, name) => {
      // A name with no dot may be a new folder.
      if (folder === '.' ? name === '.env' : /\.json$|^[a-z]+$/i.test(name)) restart()
    }),
  )
}

function onStatus(_status, _newLine, _options, errors) {
  if (errors === undefined) return console.log('Compiling…')
  if (errors > 0) return console.error('That does not compile. Waiting for the next change.')
  hasBuild = true
  restart()
}

function quit() {
  turn = turn.then(stop).then(() => process.exit())
}

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, quit)
// A signal that is sent to npm alone ends the shell in between, and never arrives here.
const { ppid } = process
setInterval(() => process.ppid !== ppid && quit(), 250)

// With noEmitOnError, the last good build stays in place, and goes on serving.
const options = { noEmitOnError: true }
ts.createWatchProgram(
  ts.createWatchCompilerHost('tsconfig.json', options, ts.sys, undefined, undefined, onStatus),
)
