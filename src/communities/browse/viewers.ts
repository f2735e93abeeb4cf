// Finds out which of the communities in a response the caller subscribes to. The response reports
// that in each community's `viewer` field.
import {
  createBatchedFunction,
  precompileQuery,
  selectValuesFromJsonArray,
} from '../../database/batch.js'
import type { Database } from '../../database/database.js'
import type { Publication } from '../../database/schema.js'
import type { ViewerState } from '../../lexicons/types.js'
import { buildSubscriptionUri } from '../subscriptions/records.js'

/**
 * A function that finds a user's subscriptions to the communities on one page of results, keyed by
 * community id. It resolves to undefined if the user subscribes to none of those communities.
 */
export type FindSubscriptions = (viewer: string) => Promise<Map<number, ViewerState> | undefined>

interface SubscriptionRow {
  subscriber: string
  community_id: number
  rkey: string
  publication: Publication
}

/** Looks up which of the communities on a page of results a signed-in user subscribes to. */
export class ViewerReader {
  readonly #database: Database
  readonly #query

  constructor(database: Database) {
    const { read, dialect } = database
    this.#database = database
    this.#query = precompileQuery<{ viewers: string; ids: string }, SubscriptionRow>(
      ({ viewers, ids }) =>
        read
          .selectFrom('subscriptions')
          .select(['subscriber', 'community_id', 'rkey', 'publication'])
          .where('subscriber', 'in', selectValuesFromJsonArray(dialect, viewers))
          .where('community_id', 'in', selectValuesFromJsonArray<number>(dialect, ids, 'bigint'))
          .where('active', '=', 1),
    )
  }

  /**
   * Creates a function that finds a user's subscriptions to the given communities. Calls that are
   * made at the same time share one database query, even if they are for different users.
   */
  createBatchedSubscriptionLookup(communityIds: number[]): FindSubscriptions {
    const ids = JSON.stringify(communityIds)
    return createBatchedFunction(async (viewers: string[]) => {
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
    subscriptionUri: buildSubscriptionUri(subscriber, rkey),
    subscriptionPublished: publication === 'done',
  }
}
