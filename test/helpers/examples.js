import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { CHECKOUT, run } from './install.js'

/** The code blocks of a page of the docs, each with the file that the line above it names, if any. */
export function examplesIn(page) {
  const blocks = /(?:`([\w/.-]+)`:)?\n\n```(\w+)\n(.+?)```/gs
  return [...readFileSync(join(CHECKOUT, page), 'utf8').matchAll(blocks)].map(
    ([, file, language, code]) => ({ file, language, code }),
  )
}

/** Runs a page's first JavaScript block. Resolves to what it printed, and rejects if it fails. */
export function runExample(page) {
  const { code } = examplesIn(page).find(({ language }) => language === 'js')
  return run([process.execPath, '--input-type=module', '--eval', code], { cwd: CHECKOUT })
}
