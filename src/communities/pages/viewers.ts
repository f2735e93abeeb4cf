import { batched, jsonValues } from '../../database/batch.js'
import type { Database } from '../../database/database.js'
import { precompile } from '../../database/precompile.js'
import type { Subscribed, Viewers } from './page.js'

interface Found {
  subscriber: string
  community_id: number
  rkey: string
}

/** All who look at one page in one turn share a query. Nothing is kept, so nothing goes stale. */
export function viewersIn({ read: db, dialect }: Database): Viewers {
  const query = precompile<{ viewers: string; ids: string }, Found>(({ viewers, ids }) =>
    db
      .selectFrom('subscriptions')
      .select(['subscriber', 'community_id', 'rkey'])
      .where('subscriber', 'in', jsonValues(dialect, viewers))
      .where('community_id', 'in', jsonValues<number>(dialect, ids, 'bigint'))
      .where('active', '=', 1),
  )
  return (ids) =>
    batched(async (viewers: string[]) => {
      const lists = { viewers: JSON.stringify(viewers), ids: JSON.stringify(ids) }
      const found = new Map<string, Subscribed>()
      for (const { subscriber, community_id, rkey } of (await db.executeQuery(query(lists))).rows) {
        found.set(subscriber, (found.get(subscriber) ?? new Map()).set(community_id, rkey))
      }
      return viewers.map((viewer) => found.get(viewer))
    })
}
