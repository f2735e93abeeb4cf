/**
 * Merges concurrent loads of the same key into one. A caller that asks for a key while it is being
 * loaded gets the result of that load.
 */
export class SingleFlight<Value> {
  readonly #loads = new Map<string, Promise<Value>>()

  /** Whether a load of this key is under way. */
  isLoadInProgress(key: string): boolean {
    return this.#loads.has(key)
  }

  /**
   * Calls the `load` function and returns its promise. If a load of this key is already under way,
   * returns that load's promise instead.
   *
   * The `load` function is given a callback, `isCurrent`, which returns false if the key has been
   * invalidated (with the `forget` method) since the load began. The load's result may then be out
   * of date, and must not be cached.
   */
  startOrJoinLoad(key: string, load: (isCurrent: () => boolean) => Promise<Value>): Promise<Value> {
    const underWay = this.#loads.get(key)
    if (underWay) return underWay
    let loading: Promise<Value> | undefined
    const isCurrent = () => this.#loads.get(key) === loading
    loading = load(isCurrent).finally(() => isCurrent() && this.#loads.delete(key))
    this.#loads.set(key, loading)
    return loading
  }

  /**
   * Stops sharing the load that is under way for this key, or for every key if none is given. The
   * load itself continues, but the next caller starts a new one.
   */
  stopSharingPendingLoad(key?: string): void {
    if (key === undefined) this.#loads.clear()
    else this.#loads.delete(key)
  }
}
