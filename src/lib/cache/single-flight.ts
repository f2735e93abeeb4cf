/** Runs one load at a time for each key. Callers that ask during a load share its result. */
export class SingleFlight<Value> {
  readonly #loads = new Map<string, Promise<Value>>()

  /** Whether a load of this key is under way. */
  has(key: string): boolean {
    return this.#loads.has(key)
  }

  /**
   * Starts `load`, unless a load of this key is under way. `isCurrent` returns false once the key
   * has been forgotten during the load. The result may then be out of date, and must not be cached.
   */
  run(key: string, load: (isCurrent: () => boolean) => Promise<Value>): Promise<Value> {
    const underWay = this.#loads.get(key)
    if (underWay) return underWay
    let loading: Promise<Value> | undefined
    const isCurrent = () => this.#loads.get(key) === loading
    loading = load(isCurrent).finally(() => isCurrent() && this.#loads.delete(key))
    this.#loads.set(key, loading)
    return loading
  }

  /** Makes the next caller start a new load of this key, or of every key if none is given. */
  forget(key?: string): void {
    if (key === undefined) this.#loads.clear()
    else this.#loads.delete(key)
  }
}
