// @ts-check
// `npm run dev`: compiles the source whenever it changes, and restarts the server.
// It is JavaScript because it must run before anything is compiled, and when the compile fails.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync, watch } from 'node:fs'
import { join } from 'node:path'
import ts from 'typescript'
import { InvalidLexiconError, writeLexiconTypesIfChanged } from './lexicon-types.js'

/**
 * How long to wait after the last file change before restarting the server. Saving a file once can
 * fire several change events, which should cause only one restart.
 */
const DEBOUNCE_MS = 100
const PARENT_CHECK_MS = 250

/** @type {import('node:child_process').ChildProcess | undefined} */
let server
/** @type {NodeJS.Timeout | undefined} */
let restartTimer
/** @type {import('node:fs').FSWatcher[]} */
let fileWatchers = []
let hasBuild = false
/**
 * The promise of the latest stop or start of the server. Each new stop or start waits for this
 * promise, so that two server processes never compete for the port.
 */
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

function scheduleServerRestart() {
  clearTimeout(restartTimer)
  restartTimer = setTimeout(() => {
    watchLexiconsAndEnvFile()
    updateLexiconTypes()
    if (hasBuild) lastStep = lastStep.then(stopServer).then(startServer)
  }, DEBOUNCE_MS)
}

/**
 * Regenerates the TypeScript types from the lexicons. If the types change, the compiler, which runs
 * in watch mode, recompiles the project.
 */
function updateLexiconTypes() {
  try {
    writeLexiconTypesIfChanged()
  } catch (error) {
    if (!(error instanceof InvalidLexiconError)) throw error
    // Print the error only if nothing has compiled yet. Once there is a build, the server is
    // restarted and reports the invalid lexicon itself.
    if (!hasBuild) console.error(error.message)
  }
}

/**
 * Watches `.env` and the lexicon files, which the TypeScript compiler does not watch. The watchers
 * are on the folders, because many editors save a file by replacing it, which would end a watch on
 * the file itself. Call this function again to include newly created folders.
 */
function watchLexiconsAndEnvFile() {
  for (const watcher of fileWatchers) watcher.close()
  const subfolders = readdirSync('lexicons', { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isDirectory())
    .map(({ parentPath, name }) => join(parentPath, name))
  fileWatchers = [
    restartOnChangeInFolder('.', /^\.env$/),
    // React to JSON files, and also to names without a dot, which may be new folders.
    ...['lexicons', ...subfolders].map((folder) =>
      restartOnChangeInFolder(folder, /\.json$|^[a-z]+$/i),
    ),
  ]
}

/**
 * @param {string} folder
 * @param {RegExp} names A pattern for file names. A change to a matching file restarts the server.
 */
function restartOnChangeInFolder(folder, names) {
  return watch(folder, (_event, name) => {
    if (name && names.test(name)) scheduleServerRestart()
  })
}

/** @type {ts.WatchStatusReporter} */
function logCompileStatusAndRestartIfOk(_status, _newLine, _options, errorCount) {
  if (errorCount === undefined) {
    console.log('Compiling…')
  } else if (errorCount > 0) {
    console.error('That does not compile. Waiting for the next change.')
  } else {
    hasBuild = true
    scheduleServerRestart()
  }
}

function stopServerAndExit() {
  lastStep = lastStep.then(stopServer).then(() => process.exit())
}

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, stopServerAndExit)
// Quit when this script's parent process has ended, which shows as a change of the parent's id. The
// parent is the shell that npm started. A signal that is sent only to npm ends that shell but never
// reaches this script, which would otherwise keep running.
const parentId = process.ppid
setInterval(() => process.ppid !== parentId && stopServerAndExit(), PARENT_CHECK_MS)

watchLexiconsAndEnvFile()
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
    logCompileStatusAndRestartIfOk,
  ),
)
