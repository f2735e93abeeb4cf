// Ends this process before it can look up or connect to anything but loopback.
import dns from 'node:dns'
import { syncBuiltinESMExports } from 'node:module'
import { Socket } from 'node:net'

function guard(owner, method, hostOf = (host) => host) {
  const original = owner[method]
  owner[method] = function (...args) {
    const host = hostOf(...args)
    if (['localhost', '127.0.0.1', '::ffff:127.0.0.1', '::1'].includes(host))
      return original.apply(this, args)
    console.error(new Error(`the reference servers tried to reach ${host}`))
    process.exit(1)
  }
}

guard(Socket.prototype, 'connect', (...args) => {
  const [first, second] = args.flat()
  return first.host ?? (typeof second === 'string' ? second : 'localhost')
})
for (const owner of [dns, dns.promises, dns.Resolver.prototype, dns.promises.Resolver.prototype]) {
  for (const method of Object.keys(owner)) {
    if (/^(lookup|resolve)/.test(method)) guard(owner, method)
  }
}
syncBuiltinESMExports()
