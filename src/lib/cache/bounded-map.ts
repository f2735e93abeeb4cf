import { LRUCache } from 'lru-cache'

/**
 * The members that every cache has, so that metrics can report on it and an hourly task can delete
 * its expired entries.
 */
export interface Cache {
  readonly name: string
  readonly size: number
  readonly hits: number
  readonly misses: number
  /** Deletes the entries that are too old for any use. */
  dropExpired?(): void
}

/**
 * Creates a map that evicts its least recently used entry when it is full. The limit is set with
 * `maxSize` and a size of 1 for each entry, because lru-cache's simpler `max` option would allocate
 * memory for all `maxEntries` at the start.
 */
export function createBoundedMap<Key extends {}, Value extends {}>(
  maxEntries: number,
  onEvict?: (key: Key) => void,
): LRUCache<Key, Value> {
  return new LRUCache<Key, Value>({
    maxSize: maxEntries,
    sizeCalculation: () => 1,
    dispose: onEvict && ((_value, key, cause) => cause === 'evict' && onEvict(key)),
  })
}

/** Deletes every entry for which `shouldDrop` returns true. */
export function deleteMatchingEntries<Key extends {}, Value extends {}>(
  map: LRUCache<Key, Value>,
  shouldDrop: (value: Value, key: Key) => boolean,
): void {
  for (const [key, value] of [...map.entries()]) if (shouldDrop(value, key)) map.delete(key)
}
