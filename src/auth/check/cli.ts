#!/usr/bin/env node
import { runTokenCheckCli } from './command.js'

process.exitCode = await runTokenCheckCli(process.argv.slice(2))
