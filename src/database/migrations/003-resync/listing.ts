import type { Dialect } from '../../database.js'

export function listing(dialect: Dialect): string[] {
  return [
    // Finds the rows whose search terms an older release made, before the upgrade or since.
    `create index communities_stale on communities (id)
      where search_text != '' and search_text not like '§3 %'`,
    "delete from server_settings where name = 'search_is_stale'",
    // A new subscriber count adds all the row's terms again. The list merges those in bulk, and
    // is short because every search reads it.
    ...(dialect === 'postgres'
      ? ['alter index community_search set (fastupdate = on, gin_pending_list_limit = 256)']
      : []),
  ]
}
