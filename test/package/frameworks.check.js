// The adapters in the framework versions that the main install does not have: those of Bluesky's
// feed-generator starter, and the newest xrpc-server.
import { createServer as createOldServer } from '@atproto/xrpc-server'
import express4 from 'express'
import t from 'tap'
import { createServer as createNewServer } from 'xrpc-server-latest'
import { withExpress, withXrpcServer } from '../auth/adapters/support/apps.js'
import { checkSubscription, compareWithFastify } from '../auth/adapters/support/cases.js'

await compareWithFastify(t, {
  'Express 4': withExpress(express4),
  'xrpc-server 0.7': withXrpcServer(createOldServer),
  'xrpc-server 0.13': withXrpcServer(createNewServer),
})
t.test('a subscription in 0.7', (t) => checkSubscription(t, createOldServer, express4))
t.test('a subscription in 0.13', (t) => checkSubscription(t, createNewServer, express4))
