// Helpers that split large jobs into short queries, and that combine many small queries into one.
import {
  type Compilable,
  type CompiledQuery,
  type Expression,
  type RawBuilder,
  type SelectQueryBuilder,
  sql,
} from 'kysely'
import { createUnavailableError } from '../lib/errors.js'
import type { Database, Dialect } from './database.js'

/**
 * Reads a query's rows a batch at a time, sorted by `key`. The query must select the columns of
 * `key`, and together they must be unique.
 * No lock or snapshot is held between batches, so the caller may write meanwhile.
 */
export async function* readInBatches<Tables, From extends keyof Tables, Row>(
  query: SelectQueryBuilder<Tables, From, Row>,
  key: (keyof Row & string)[],
  { size = 1000, order = 'asc' }: { size?: number; order?: 'asc' | 'desc' } = {},
): AsyncGenerator<Row[]> {
  const columns = key.map((column) => sql.ref(column))
  const first = columns.reduce((sorted, column) => sorted.orderBy(column, order), query).limit(size)
  const beyond = sql.raw(order === 'asc' ? '>' : '<')
  for (let next = first; ; ) {
    const rows: Row[] = await next.execute()
    if (rows.length > 0) yield rows
    const last = rows[size - 1]
    if (!last) return
    const values = key.map((column) => last[column])
    next = first.where(sql<boolean>`(${sql.join(columns)}) ${beyond} (${sql.join(values)})`)
  }
}

/**
 * Repeats an update or delete that is limited to `size` rows, each time in a transaction of its
 * own, until it changes fewer. Resolves to the number of rows changed.
 */
export async function writeInBatches(
  database: Database,
  query: CompiledQuery,
  size: number,
  signal?: AbortSignal,
): Promise<number> {
  let total = 0
  for (let changed = size; changed >= size && !signal?.aborted; total += changed) {
    changed = Number((await database.writeOne(query)).numAffectedRows ?? 0)
  }
  return total
}

/** The time between two reports of a long job's progress. */
export const PROGRESS_MS = 2000

/** Wraps `show` so that it gets at most one line of progress every two seconds. Others are dropped. */
export function throttleProgress(show: (line: string) => void): (line: string) => void {
  let shownAt = performance.now()
  return (line) => {
    if (performance.now() - shownAt < PROGRESS_MS) return
    shownAt = performance.now()
    show(line)
  }
}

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
export function batchCalls<Item, Result>(
  run: (items: Item[]) => Promise<Result[]>,
): (item: Item) => Promise<Result> {
  const waiting: Call<Item, Result>[] = []
  let isDraining = false

  async function runWaitingCalls(): Promise<void> {
    while (waiting.length > 0) {
      const calls = waiting.splice(0, MAX_BATCH)
      try {
        const results = await run(calls.map(({ item }) => item))
        for (const [index, { resolve }] of calls.entries()) resolve(results[index] as Result)
      } catch (error) {
        // The calls that still wait fail too. In an outage, each later run would only time out in turn.
        for (const { reject } of [...calls, ...waiting.splice(0)]) reject(error)
      }
    }
    isDraining = false
  }

  return (item) =>
    new Promise((resolve, reject) => {
      if (waiting.length >= MAX_WAITING) return reject(createUnavailableError('overloaded'))
      waiting.push({ item, resolve, reject })
      if (isDraining) return
      isDraining = true
      // This runs after all pending microtasks, so that the calls they make join the same batch.
      queueMicrotask(() => process.nextTick(runWaitingCalls))
    })
}

type ColumnType = 'text' | 'bigint'

/**
 * Builds a `limit` that tells PostgreSQL's planner how long a JSON array is. The planner otherwise
 * assumes 100 values, and scans a whole table where an index would find the one row.
 */
function limitToLength(json: string | Expression<string>) {
  return sql`limit json_array_length(${json}::json)`
}

/**
 * Builds a subquery over a JSON array, for use with `in`. The list is a single parameter, so one
 * prepared statement serves every length. PostgreSQL refuses JSON that holds a NUL or half a surrogate pair.
 */
export function selectJsonValues<Value = string>(
  dialect: Dialect,
  json: string | Expression<string>,
  type: ColumnType = 'text',
): RawBuilder<Value> {
  return dialect === 'sqlite'
    ? sql`(select value from json_each(${json}))`
    : sql`(select json_array_elements_text(${json}::json)::${sql.raw(type)} ${limitToLength(json)})`
}

/** Builds a subquery that turns a JSON array of objects into rows, with these columns in order. */
export function selectJsonRows<Row>(
  dialect: Dialect,
  json: string | Expression<string>,
  columns: Record<keyof Row & string, ColumnType>,
): RawBuilder<Row> {
  const entries = Object.entries<string>(columns)
  if (dialect === 'sqlite') {
    const selections = entries.map(([name]) => `value ->> '${name}' as "${name}"`)
    return sql`(select ${sql.raw(selections.join())} from json_each(${json}))`
  }
  const definitions = entries.map(([name, type]) => `"${name}" ${type}`)
  return sql`(select * from json_to_recordset(${json}::json) as r (${sql.raw(definitions.join())})
    ${limitToLength(json)})`
}

/** Stands for an argument in a precompiled query, until the argument's value is known. */
class Slot {
  readonly name: string

  constructor(name: string) {
    this.name = name
  }
}

type Slots<Args> = { [Name in keyof Args]: Expression<Args[Name]> }

/**
 * Compiles a frequent query once, and returns a function that fills in its arguments. Kysely takes
 * longer to build a simple query than SQLite takes to run it.
 */
export function precompile<Args extends object, Row>(
  build: (slots: Slots<Args>) => Compilable<Row>,
): (args: Args) => CompiledQuery<Row> {
  const slots = new Proxy({}, { get: (_, name: string) => sql.val(new Slot(name)) })
  const compiled = build(slots as Slots<Args>).compile()
  return (args) => ({
    ...compiled,
    parameters: compiled.parameters.map((value) =>
      value instanceof Slot ? args[value.name as keyof Args] : value,
    ),
  })
}
