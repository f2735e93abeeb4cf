// Runs what the operator's pages say, as they say it.
import { execFile } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'

const CLI = fileURLToPath(import.meta.resolve('#src/cli.js'))

export const readPage = (name) =>
  readFileSync(new URL(`../../docs/server/${name}.md`, import.meta.url), 'utf8')

/** The one code block of a page that is in this language and holds these words. */
export function blockOf(page, language, words = '') {
  const blocks = readPage(page).matchAll(new RegExp(`\`\`\`${language}\n(.+?)\`\`\``, 'gs'))
  const [block, another] = [...blocks]
    .map(([, code]) => code)
    .filter((code) => code.includes(words))
  if (!block || another) throw new Error(`not one ${language} block with ${words} in ${page}`)
  return block
}

/** Runs a block of the backups page. Rejects, with its `stdout`, if it fails. */
export function runDocumented(words, cwd, env) {
  const script = blockOf('backups', 'sh', words).replaceAll('coves-appview', '"$NODE" "$CLI"')
  const { PATH } = process.env
  return promisify(execFile)('sh', ['-ec', script], {
    cwd,
    env: { ...env, PATH, CLI, NODE: process.execPath },
  })
}
