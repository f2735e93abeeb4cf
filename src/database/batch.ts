import { type Expression, type RawBuilder, sql } from 'kysely'
import { unavailable } from '../errors.js'
import type { Dialect } from './database.js'

const MAX_BATCH = 512
const MAX_WAITING = 4096

interface Call<Item, Result> {
  item: Item
  resolve: (result: Result) => void
  reject: (error: unknown) => void
}

/**
 * Gathers the calls that are made together into one `run`, which returns a result for each item.
 * One run is under way at a time, and a call never joins a run that has begun, so what it reads
 * is no older than the call.
 */
export function batched<Item, Result>(
  run: (items: Item[]) => Promise<Result[]>,
): (item: Item) => Promise<Result> {
  const waiting: Call<Item, Result>[] = []
  let isDraining = false

  async function drain(): Promise<void> {
    while (waiting.length > 0) {
      const calls = waiting.splice(0, MAX_BATCH)
      try {
        const results = await run(calls.map(({ item }) => item))
        for (const [index, { resolve }] of calls.entries()) resolve(results[index] as Result)
      } catch (error) {
        // An outage would fail each later run in turn, slowly, so they fail with this one.
        for (const { reject } of [...calls, ...waiting.splice(0)]) reject(error)
      }
    }
    isDraining = false
  }

  return (item) =>
    new Promise((resolve, reject) => {
      if (waiting.length >= MAX_WAITING) return reject(unavailable('overloaded'))
      waiting.push({ item, resolve, reject })
      if (isDraining) return
      isDraining = true
      // A tick queued from a microtask runs once every pending promise has had its turn.
      queueMicrotask(() => process.nextTick(drain))
    })
}

type ColumnType = 'text' | 'bigint'

/**
 * A subquery over a JSON array, for `in`. As one parameter, a list of any length needs only one
 * prepared statement. PostgreSQL refuses JSON that holds a NUL or half a surrogate pair.
 */
export function jsonValues<Value = string>(
  dialect: Dialect,
  json: string | Expression<string>,
  type: ColumnType = 'text',
): RawBuilder<Value> {
  return dialect === 'sqlite'
    ? sql`(select value from json_each(${json}))`
    : sql`(select json_array_elements_text(${json}::json)::${sql.raw(type)})`
}

/** As `jsonValues`, for an array of objects: a table with these columns, in this order. */
export function jsonRows<Row>(
  dialect: Dialect,
  json: string | Expression<string>,
  columns: Record<keyof Row & string, ColumnType>,
): RawBuilder<Row> {
  const list = (each: (name: string, type: string) => string) =>
    sql.raw(
      Object.entries<string>(columns)
        .map(([name, type]) => each(name, type))
        .join(),
    )
  return dialect === 'sqlite'
    ? sql`(select ${list((name) => `value ->> '${name}' as "${name}"`)} from json_each(${json}))`
    : sql`(select * from json_to_recordset(${json}::json) as r (${list((name, type) => `"${name}" ${type}`)}))`
}
