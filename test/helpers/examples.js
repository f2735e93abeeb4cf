import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { closeSync, openSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { CHECKOUT, SHELL_ENV } from './install.js'
import { withoutTap } from './process.js'
import { scratchFolder } from './stores.js'

/** The code blocks of a page of the docs, each with the file that the line above it names, if any. */
export function examplesIn(page) {
  const blocks = /(?:`([\w/.-]+)`:)?\n\n```(\w+)\n(.+?)```/gs
  return [...readFileSync(join(CHECKOUT, page), 'utf8').matchAll(blocks)].map(
    ([, file, language, code]) => ({ file, language, code }),
  )
}

/** The same code, importing the guard from the server's package. */
export function withServerPackage(code) {
  return code
    .replaceAll("'coves-auth/testing'", "'coves-appview/testing'")
    .replaceAll("'coves-auth", "'coves-appview/auth")
}

/**
 * Follows a page as a reader would, in one shell: writes each named file, and runs each `sh` block.
 * Asserts that all of it succeeds, and prints each `text` block, in which `…` stands for anything.
 */
export async function follow(t, page, { cwd, env = SHELL_ENV }) {
  const blocks = examplesIn(page)
  const script = blocks.map(({ file, language, code }) => {
    if (file) return `cat > ${file} <<'END_OF_FILE'\n${code}END_OF_FILE\n`
    return language === 'sh' ? code : ''
  })
  // Not a pipe, which a server that the page starts would keep open.
  const log = join(scratchFolder(t), 'output')
  const output = openSync(log, 'a')
  const command = withoutTap(['bash', '-euo', 'pipefail', '-c', script.join('')])
  const shell = spawn(...command, { cwd, env, detached: true, stdio: ['ignore', output, output] })
  t.teardown(() => {
    closeSync(output)
    try {
      process.kill(-shell.pid, 'SIGKILL')
    } catch {
      // The shell's process group has ended already.
    }
  })
  const [exitCode] = await once(shell, 'exit')
  const printed = readFileSync(log, 'utf8')
  t.equal(exitCode, 0, `${page} runs`, { printed })
  for (const { code } of blocks.filter(({ language }) => language === 'text')) {
    const pattern = code.replace(/[.*+?^$(){}|[\]\\]/g, '\\$&').replaceAll('…', '.+')
    t.match(printed, new RegExp(`^${pattern}`, 'm'), `it prints ${code.split('\n')[0]}`)
  }
  return printed
}
