import { OperatorError } from '../errors.js'

/** Runs a script, and reports a fault that its user can mend in one line. */
export async function script(main: () => Promise<void>): Promise<void> {
  try {
    await main()
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error
    console.error(error.message)
    process.exit(1)
  }
}
