import { setTimeout as sleep } from 'node:timers/promises'

/** Waits for `ms`. Resolves to false, and at once, if `signal` is aborted first. */
export async function pause(ms: number, signal: AbortSignal): Promise<boolean> {
  try {
    return await sleep(ms, true, { signal })
  } catch (error) {
    if (signal.aborted) return false
    throw error
  }
}

export interface RepeatOptions {
  /** The wait before the first run, and between the end of one run and the start of the next. */
  everyMs: number
  /** Receives the first error of each series of failed runs, so that an outage is logged once. */
  onError: (error: unknown) => void
}

export interface RepeatingTask {
  /** Aborts the task's signal, and resolves when a run that is under way has ended. */
  stop(): Promise<void>
}

/**
 * Runs `task` again and again until it is stopped. Runs never overlap, a failed run does not end
 * the loop, and the timer does not keep the process alive.
 */
export function repeat(
  task: (signal: AbortSignal) => unknown,
  { everyMs, onError }: RepeatOptions,
): RepeatingTask {
  const stopping = new AbortController()
  let timer: NodeJS.Timeout
  let currentRun: Promise<void> | undefined
  let isFailing = false

  function scheduleRun(): void {
    timer = setTimeout(() => {
      currentRun = run()
    }, everyMs)
    timer.unref()
  }

  async function run(): Promise<void> {
    try {
      await task(stopping.signal)
      isFailing = false
    } catch (error) {
      if (!isFailing) onError(error)
      isFailing = true
    }
    if (!stopping.signal.aborted) scheduleRun()
  }

  scheduleRun()
  return {
    async stop() {
      stopping.abort()
      clearTimeout(timer)
      await currentRun
    },
  }
}
