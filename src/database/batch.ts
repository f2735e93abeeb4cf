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
 * Reads a query's rows a batch at a time, sorted by the columns in `key`. The query must select
 * those columns, and no two rows may have the same values in all of them. No lock or snapshot is
 * held between batches, so the caller may write while it iterates.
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
 * Runs an update or delete repeatedly, until a run changes fewer than `size` rows. The query must
 * limit itself to `size` rows. Each run is committed separately. Resolves to the total number of
 * rows changed.
 */
export async function repeatBatchWriteUntilDone(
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

/**
 * Wraps the `show` callback so that it receives at most one line of progress every two seconds. The
 * lines in between are dropped.
 */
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
 * Returns a function that takes one item. Calls to it that are made at about the same time are
 * combined into one call to the `run` callback, which must return a result for each item, in order.
 *
 * Only one batch runs at a time. A call that arrives meanwhile waits for the next batch, so it
 * never gets data that was read before the call was made.
 */
export function createBatchedFunction<Item, Result>(
  run: (items: Item[]) => Promise<Result[]>,
): (item: Item) => Promise<Result> {
  const waiting: Call<Item, Result>[] = []
  let isDraining = false

  async function runQueuedCallsInBatches(): Promise<void> {
    while (waiting.length > 0) {
      const calls = waiting.splice(0, MAX_BATCH)
      try {
        const results = await run(calls.map(({ item }) => item))
        for (const [index, { resolve }] of calls.entries()) resolve(results[index] as Result)
      } catch (error) {
        // Also reject the calls that are waiting for a later batch. If the database is down, they
        // would otherwise wait while one batch after another times out.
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
      // Start the batch only after all pending promise callbacks have run, so that any calls from
      // those callbacks join this batch.
      queueMicrotask(() => process.nextTick(runQueuedCallsInBatches))
    })
}

type ColumnType = 'text' | 'bigint'

/**
 * Builds a `limit` clause equal to a JSON array's length. It removes no rows, and only tells
 * PostgreSQL's planner how many to expect. The planner otherwise assumes 100, and may scan a whole
 * table instead of using an index.
 */
function buildSqlLimitFromJsonArrayLength(json: string | Expression<string>) {
  return sql`limit json_array_length(${json}::json)`
}

/**
 * Builds a subquery that selects the values of a JSON array, for use with SQL's `in`. The array is
 * a single parameter, so one prepared statement works for arrays of any length. On PostgreSQL, the
 * query fails if a string in the array contains a NUL or an unpaired surrogate.
 */
export function selectValuesFromJsonArray<Value = string>(
  dialect: Dialect,
  json: string | Expression<string>,
  type: ColumnType = 'text',
): RawBuilder<Value> {
  return dialect === 'sqlite'
    ? sql`(select value from json_each(${json}))`
    : sql`(select json_array_elements_text(${json}::json)::${sql.raw(type)} ${buildSqlLimitFromJsonArrayLength(json)})`
}

/**
 * Builds a subquery that turns a JSON array of objects into rows. `columns` names the properties
 * that become columns, in order, and gives their SQL types.
 */
export function selectRowsFromJsonArray<Row>(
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
    ${buildSqlLimitFromJsonArrayLength(json)})`
}

/**
 * A named placeholder among a precompiled query's parameters. Each time the query is used, the
 * argument of that name replaces the placeholder.
 */
class Slot {
  readonly name: string

  constructor(name: string) {
    this.name = name
  }
}

type Slots<Args> = { [Name in keyof Args]: Expression<Args[Name]> }

/**
 * Compiles a query to SQL once, and returns a function that fills in the query's arguments. Use it
 * for frequent queries, because Kysely takes longer to build a simple query than SQLite takes to
 * run it.
 */
export function precompileQuery<Args extends object, Row>(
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
