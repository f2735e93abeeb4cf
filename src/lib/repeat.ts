import { setTimeout as sleep } from 'node:timers/promises'

/** Waits `ms` milliseconds and resolves to true. If `signal` aborts, resolves to false at once. */
export async function sleepUnlessAborted(ms: number, signal: AbortSignal): Promise<boolean> {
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
  /**
   * The callback for a failed run. When several runs fail in a row, it is called only for the
   * first, so that an outage is logged once.
   */
  onError: (error: unknown) => void
}

export interface RepeatingTask {
  /**
   * Stops further runs, and aborts the `AbortSignal` that was passed to the task. Resolves when any
   * run that is under way has ended.
   */
  stop(): Promise<void>
}

/**
 * Runs `task` again and again until it is stopped. Runs never overlap, a failed run does not end
 * the loop, and the timer does not keep the process alive.
 */
export function startRepeatingTask(
  task: (signal: AbortSignal) => unknown,
  { everyMs, onError }: RepeatOptions,
): RepeatingTask {
  const stopping = new AbortController()
  let timer: NodeJS.Timeout
  let currentRun: Promise<void> | undefined
  let isFailing = false

  function scheduleRun(): void {
    timer = setTimeout(() => {
      currentRun = runTaskAndReschedule()
    }, everyMs)
    timer.unref()
  }

  async function runTaskAndReschedule(): Promise<void> {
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
