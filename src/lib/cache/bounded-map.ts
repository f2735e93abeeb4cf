import { LRUCache } from 'lru-cache'

/** What a cache shows to metrics and to the hourly cleanup. */
export interface Cache {
  readonly name: string
  readonly size: number
  readonly hits: number
  readonly misses: number
  dropExpired?(): void
}

/** An LRU map that grows on demand. The library's `max` would allocate every slot at start. */
export function boundedMap<Key extends {}, Value extends {}>(
  maxEntries: number,
  onEvict?: (key: Key) => void,
): LRUCache<Key, Value> {
  return new LRUCache<Key, Value>({
    maxSize: maxEntries,
    sizeCalculation: () => 1,
    dispose: onEvict && ((_value, key, cause) => cause === 'evict' && onEvict(key)),
  })
}

export function dropWhere<Key extends {}, Value extends {}>(
  map: LRUCache<Key, Value>,
  isExpired: (value: Value, key: Key) => boolean,
): void {
  for (const [key, value] of [...map.entries()]) if (isExpired(value, key)) map.delete(key)
}
