// Reads the `viewer` field of views: which communities on a page the caller is subscribed to.
import { batchCalls, precompile, selectJsonValues } from '../../database/batch.js'
import type { Database } from '../../database/database.js'
import type { Publication } from '../../database/schema.js'
import type { ViewerState } from '../../lexicons/types.js'
import { getSubscriptionUri } from '../subscriptions/records.js'

/** Gives a viewer's subscriptions by community id, or undefined if the viewer has none of them. */
export type FindSubscriptions = (viewer: string) => Promise<Map<number, ViewerState> | undefined>

interface SubscriptionRow {
  subscriber: string
  community_id: number
  rkey: string
  publication: Publication
}

/** Looks up viewers' subscriptions to the communities on a page. */
export class ViewerReader {
  readonly #database: Database
  readonly #query

  constructor(database: Database) {
    const { read, dialect } = database
    this.#database = database
    this.#query = precompile<{ viewers: string; ids: string }, SubscriptionRow>(
      ({ viewers, ids }) =>
        read
          .selectFrom('subscriptions')
          .select(['subscriber', 'community_id', 'rkey', 'publication'])
          .where('subscriber', 'in', selectJsonValues(dialect, viewers))
          .where('community_id', 'in', selectJsonValues<number>(dialect, ids, 'bigint'))
          .where('active', '=', 1),
    )
  }

  /** Creates the lookup for one page's communities. Viewers who ask at the same time share a query. */
  createLookup(communityIds: number[]): FindSubscriptions {
    const ids = JSON.stringify(communityIds)
    return batchCalls(async (viewers: string[]) => {
      const query = this.#query({ viewers: JSON.stringify(viewers), ids })
      const { rows } = await this.#database.read.executeQuery(query)
      const byViewer = new Map<string, Map<number, ViewerState>>()
      for (const row of rows) {
        const states = byViewer.get(row.subscriber) ?? new Map()
        byViewer.set(row.subscriber, states.set(row.community_id, toViewerState(row)))
      }
      return viewers.map((viewer) => byViewer.get(viewer))
    })
  }
}

function toViewerState({ subscriber, rkey, publication }: SubscriptionRow): ViewerState {
  return {
    subscribed: true,
    subscriptionUri: getSubscriptionUri(subscriber, rkey),
    subscriptionPublished: publication === 'done',
  }
}
