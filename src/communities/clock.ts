let last = 0

/** Epoch microseconds that never repeat in this process, so that what happens here has one order. */
export function nowMicros(): number {
  last = Math.max(Date.now() * 1000, last + 1)
  return last
}
