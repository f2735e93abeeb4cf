// Runs the test files that are named as arguments in this process, one after another.
import { pathToFileURL } from 'node:url'
import { runInSubtest } from './tap.js'

for (const file of process.argv.slice(2)) runInSubtest(file, pathToFileURL(file))
