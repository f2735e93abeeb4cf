/** CI sets TEST_FULL_SIZE. Without it, the tests that take longest run on less data. */
export const sized = (small, full) => (process.env.TEST_FULL_SIZE ? full : small)
