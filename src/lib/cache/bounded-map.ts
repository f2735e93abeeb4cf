import { LRUCache } from 'lru-cache'

/** What a cache shows to metrics and to the hourly cleanup. */
export interface Cache {
  readonly name: string
  readonly size: number
  readonly hits: number
  readonly misses: number
  /** Deletes the entries that are too old for any use. */
  dropExpired?(): void
}

/**
 * Creates a map that evicts its least recently used entry when it is full. It counts each entry as
 * size 1, because lru-cache's `max` option would allocate every slot at the start.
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
export function dropWhere<Key extends {}, Value extends {}>(
  map: LRUCache<Key, Value>,
  shouldDrop: (value: Value, key: Key) => boolean,
): void {
  for (const [key, value] of [...map.entries()]) if (shouldDrop(value, key)) map.delete(key)
}
