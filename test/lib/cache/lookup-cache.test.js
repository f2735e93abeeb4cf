import { IDENTITY_POLICY } from '#src/auth/identity/did-resolver.js'
import { LookupCache } from '#src/lib/cache/lookup-cache.js'
import { LookupDeadline } from '#src/lib/cache/lookup-deadline.js'
import { FetchError } from '#src/lib/http/fetch.js'
import t from '../../helpers/tap.js'

const sources = {
  answer: [async () => 'new', 'new'],
  failure: [() => Promise.reject(new FetchError('invalid', 'gone')), 'gone'],
}

// With Redis, admission is a round trip, and another request's whole fetch can fit inside it.
for (const method of ['getCachedOrLoad', 'reloadValueUnlessCoolingDown']) {
  for (const [name, [source, expected]] of Object.entries(sources)) {
    t.test(`${method} takes the ${name} that came while it was being admitted`, async (t) => {
      const cache = new LookupCache('did', IDENTITY_POLICY)
      if (method === 'reloadValueUnlessCoolingDown')
        await cache.getCachedOrLoad('key', new LookupDeadline(), async () => 'old')
      const load = t.captureFn(source)
      const ask = (admit) =>
        cache[method]('key', new LookupDeadline(admit), load).catch(({ message }) => message)

      const first = ask()
      const second = ask(() => first)
      t.strictSame([await first, await second], [expected, expected])
      t.equal(load.calls.length, 1)
    })
  }
}
