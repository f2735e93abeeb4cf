// @ts-check
// `npm run dev`: compiles the source whenever it changes, and restarts the server.
// It is JavaScript because it must run before anything is compiled, and when the compile fails.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, watch } from 'node:fs'
import { join } from 'node:path'
import ts from 'typescript'
import { InvalidLexiconError, writeLexiconTypes } from './lexicon-types.js'

/** One save can cause several events, so a restart waits until there has been none for this long. */
const DEBOUNCE_MS = 100
const PARENT_CHECK_MS = 250

/** @type {import('node:child_process').ChildProcess | undefined} */
let server
/** @type {NodeJS.Timeout | undefined} */
let restartTimer
/** @type {import('node:fs').FSWatcher[]} */
let fileWatchers = []
let hasBuild = false
/** Stops and starts are chained on this promise, so that two servers never compete for the port. */
let lastStep = Promise.resolve()

async function stopServer() {
  if (!server || server.exitCode !== null || server.signalCode) return
  server.removeAllListeners('exit').kill('SIGTERM')
  await once(server, 'exit')
}

function startServer() {
  server = fork('dist/src/dev/main.js').once('exit', (code) => {
    if (code) console.error('The server has stopped. It starts again after the next change.')
  })
}

function scheduleRestart() {
  clearTimeout(restartTimer)
  restartTimer = setTimeout(() => {
    watchLexiconsAndSettings()
    updateLexiconTypes()
    if (hasBuild) lastStep = lastStep.then(stopServer).then(startServer)
  }, DEBOUNCE_MS)
}

/** Writes the types that are generated from the lexicons. The compiler then sees that they changed. */
function updateLexiconTypes() {
  try {
    writeLexiconTypes()
  } catch (error) {
    if (!(error instanceof InvalidLexiconError)) throw error
    // A server that starts names the faulty lexicon itself, so print it only if none will start.
    if (!hasBuild) console.error(error.message)
  }
}

/**
 * Watches the files that the compiler does not read. It watches their folders, because many editors
 * save by replacing the file. Call it again to include folders that were added since.
 */
function watchLexiconsAndSettings() {
  for (const watcher of fileWatchers) watcher.close()
  const subfolders = readdirSync('lexicons', { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isDirectory())
    .map(({ parentPath, name }) => join(parentPath, name))
  fileWatchers = [
    watchFolder('.', /^\.env$/),
    // A name that has no dot may be a new folder.
    ...['lexicons', ...subfolders].map((folder) => watchFolder(folder, /\.json$|^[a-z]+$/i)),
  ]
}

/**
 * @param {string} folder
 * @param {RegExp} names The names of the files whose change restarts the server.
 */
function watchFolder(folder, names) {
  return watch(folder, (_event, name) => {
    if (name && names.test(name)) scheduleRestart()
  })
}

/** @type {ts.WatchStatusReporter} */
function handleCompilerStatus(_status, _newLine, _options, errorCount) {
  if (errorCount === undefined) {
    console.log('Compiling…')
  } else if (errorCount > 0) {
    console.error('That does not compile. Waiting for the next change.')
  } else {
    hasBuild = true
    scheduleRestart()
  }
}

function quit() {
  lastStep = lastStep.then(stopServer).then(() => process.exit())
}

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, quit)
// A signal sent to npm alone never arrives here. It does end our parent shell, so watch for that.
const parentId = process.ppid
setInterval(() => process.ppid !== parentId && quit(), PARENT_CHECK_MS)

watchLexiconsAndSettings()
updateLexiconTypes()
// With noEmitOnError, a failed compile leaves the last good build in place.
const options = { noEmitOnError: true }
ts.createWatchProgram(
  ts.createWatchCompilerHost(
    'tsconfig.json',
    options,
    ts.sys,
    undefined,
    undefined,
    handleCompilerStatus,
  ),
)
