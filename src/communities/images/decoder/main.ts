// The entry point of the image decoder process. `decoder-process.ts` starts it, and says why it
// exists.
import { ImageError } from '../errors.js'
import { type Job, type Outcome, type Request, type Response, STOP_SIGNALS } from './messages.js'

const ALLOWED_LOADERS = ['Png', 'Jpeg', 'Webp', 'Nsgif'].map(
  (name) => `VipsForeignLoad${name}Buffer`,
)

const LARGE_FILE_BYTES = 1_000_000

/**
 * Loads sharp and restricts it to the accepted image formats. Then it imports and returns the
 * functions that remove an image's metadata and make a thumbnail.
 */
async function loadSharpAndImageFunctions() {
  const { default: sharp } = await import('sharp')
  sharp.block({ operation: ['VipsForeignLoad'] })
  sharp.unblock({ operation: ALLOWED_LOADERS })
  // sharp's cache would keep up to 150 MB for each large image, and its threads would take every
  // core.
  sharp.cache(false)
  sharp.concurrency(1)
  return { ...(await import('./clean.js')), ...(await import('./thumbnail.js')) }
}

// This child process ignores shutdown signals, which a terminal or a supervisor may send to the
// whole process group. The server still needs the child to finish uploads during its graceful
// shutdown. The child exits when the server disconnects.
for (const signal of STOP_SIGNALS) process.on(signal, () => {})
process.on('disconnect', () => process.exit())

const [tasks] = await Promise.allSettled([loadSharpAndImageFunctions()])

async function runImageJob(job: Job): Promise<Outcome> {
  if (tasks.status === 'rejected') return { status: 'sharp_missing', error: tasks.reason }
  const { stripMetadataAndReencodeIfNeeded, createThumbnail } = tasks.value
  const file = Buffer.from(job.file.buffer, job.file.byteOffset, job.file.length)
  try {
    const image =
      job.task === 'clean'
        ? await stripMetadataAndReencodeIfNeeded(file, job.maxBytes)
        : await createThumbnail(file)
    return { status: 'done', image: { mimeType: image.mimeType, bytes: image.bytes } }
  } catch (error) {
    if (error instanceof ImageError) return { status: 'refused', message: error.message }
    // The server logs this error, and answers with a 500.
    return { status: 'failed', error }
  }
}

process.on('message', async ({ id, ...job }: Request) => {
  const response: Response = { id, ...(await runImageJob(job)) }
  if (process.connected) process.send?.(response)
  // Garbage is collected after each large file, because V8 would otherwise let the buffers of many
  // such files pile up.
  if (job.file.length > LARGE_FILE_BYTES) globalThis.gc?.()
})
