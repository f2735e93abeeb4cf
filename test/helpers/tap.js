// A test file imports `t` from here, and not from `tap`, if it can share a process with other files.
// Run by itself, the file gets tap's root test. Run by test/all.js, it gets a subtest of its own,
// so that its teardowns have run before the next file starts.
import root from 'tap'

let current = root

export { current as default }

/** Imports a test file, whose `t` is then a new subtest. Each file starts when the last has ended. */
export function runInSubtest(name, url) {
  return root.test(name, async (subtest) => {
    current = subtest
    await import(url)
  })
}
