/** One load at a time for each key. Whoever asks meanwhile shares its result. */
export class SingleFlight<Value> {
  readonly #loads = new Map<string, Promise<Value>>()

  has(key: string): boolean {
    return this.#loads.has(key)
  }

  /**
   * `isCurrent` turns false if the key is forgotten during the load, whose result may then
   * predate a change and should not be kept.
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

  /** Has the next caller of this key, or of any, start a load of its own. */
  forget(key?: string): void {
    if (key === undefined) this.#loads.clear()
    else this.#loads.delete(key)
  }
}
