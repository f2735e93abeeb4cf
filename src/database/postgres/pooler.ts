// A pooler such as PgBouncer lends each transaction whichever server connection is free. So it takes
// no settings at the start of a connection, and one that is set for a session would reach strangers.
import pg from 'pg'

declare module 'pg' {
  interface Client {
    /** The process id that the other end gave at the start. */
    readonly processID: number
    getStartupConf(): Record<string, string>
  }
}

const DETECT_TIMEOUT_MS = 2000
const TIMEOUTS = ['statement_timeout', 'lock_timeout', 'idle_in_transaction_session_timeout']
/** `-c name=value` or `--name=value`, where a backslash escapes a space. */
const OPTION = /(?<!\S)(?:-c\s*|--)([\w.-]+)=((?:\\.|\S)*)/g

/** A pooler makes up a process id, since no one server process is the client's. */
export async function isBehindPooler(url: string): Promise<boolean> {
  const client = new pg.Client({
    connectionString: url,
    connectionTimeoutMillis: DETECT_TIMEOUT_MS,
    query_timeout: DETECT_TIMEOUT_MS,
  }).on('error', () => {})
  try {
    await client.connect()
    const { rows } = await client.query('select pg_backend_pid() as pid')
    return rows[0].pid !== client.processID
  } catch (error) {
    if (/^unsupported .*startup parameter/i.test((error as Error).message)) return true
    throw error
  } finally {
    void client.end()
  }
}

/** Keeps its time limits and the URL's `options` out of its start, and sets them for each transaction. */
export class PoolerClient extends pg.Client {
  #setUp = ''

  override getStartupConf(): Record<string, string> {
    const { options = '', ...startup } = super.getStartupConf()
    const settings: [string, string][] = []
    const otherOptions = options.replace(OPTION, (_, name: string, value: string) => {
      settings.push([name.replaceAll('-', '_'), value.replace(/\\(.)/g, '$1')])
      return ''
    })
    for (const name of TIMEOUTS) {
      if (startup[name]) settings.push([name, startup[name]])
      delete startup[name]
    }
    const calls = settings.map((pair) => `set_config(${pair.map(pg.escapeLiteral).join()}, true)`)
    this.#setUp = `select ${calls.join()}`
    // What is no setting may tell a hosted pooler which database is meant.
    return otherOptions.trim() ? { ...startup, options: otherOptions.trim() } : startup
  }

  /**
   * Sends the settings and a transaction's first statement in one round trip. No Sync message parts
   * them, so PostgreSQL runs both in one transaction, and the pooler on one connection.
   */
  run(text: string, values: unknown[]): Promise<pg.QueryResult> {
    if (this.getTransactionStatus() !== 'I') return this.query(text, values)
    return new Promise((resolve, reject) => {
      const config = { text, values, queryMode: 'extended' }
      const query = new pg.Query(config, (error, results) =>
        error ? reject(error) : resolve([results].flat().at(-1) as pg.QueryResult),
      )
      const submit = query.submit.bind(query)
      query.submit = (connection) => {
        connection.stream.cork()
        connection.parse({ name: '', text: this.#setUp, types: [] }, true)
        connection.bind({}, true)
        connection.describe({ type: 'P' }, true)
        connection.execute({}, true)
        submit(connection)
        connection.stream.uncork()
      }
      this.query(query)
    })
  }
}
