// coves-auth, packed once and installed once outside the checkout. The checks are in auth/.
import t from 'tap'
import { checkBundles } from './auth/bundles.js'
import { checkContents, checkWeight } from './auth/contents.js'
import { checkFeedGuide, checkManual, checkStarter } from './auth/guides.js'
import { installGuard } from './auth/project.js'
import { checkJest, checkRuntimes } from './auth/runtimes.js'
import { checkTypes } from './auth/types.js'

const project = await installGuard(t)

// Most of the work is done by child processes, so two checks run at a time.
t.jobs = 2
for (const [name, check] of Object.entries({
  'the tarball': checkContents,
  'its weight, beside @fastify/jwt': checkWeight,
  'its types, under each module resolution': checkTypes,
  'on Node, Bun and Deno': checkRuntimes,
  'under Jest': checkJest,
  'in a bundle': checkBundles,
  "the manual's examples": checkManual,
  "in a service that is set up as Bluesky's feed-generator starter is": checkStarter,
  'the guide to a feed generator': checkFeedGuide,
})) {
  t.test(name, (t) => check(t, project))
}
