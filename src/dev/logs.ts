import type { DestinationStream } from 'pino'
import pretty from 'pino-pretty'

/** A line a person can read for each entry, with a request's own fields first. */
export function readableLogs(): DestinationStream {
  return pretty({
    sync: true,
    singleLine: true,
    translateTime: 'SYS:HH:MM:ss',
    ignore: 'pid,hostname,ip,reqId,method,path,status,ms',
    errorLikeObjectKeys: ['err'],
    messageFormat: ({ msg, method, path, status, ms }) =>
      msg === 'request' ? `${status} ${method} ${path} ${ms} ms` : String(msg),
    // A stack is easier to follow with its line breaks.
    customPrettifiers: { stack: (stack) => `\n${stack}` },
  })
}
