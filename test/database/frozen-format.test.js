import { parseDatabaseUrl } from '#src/config/parsers.js'
import { openDatabase } from '#src/database/open.js'
import { TABLES } from '#src/database/schema.js'
import { frozenDatabase, query, rowsOf } from '../helpers/databases.js'
import { sqliteUrl } from '../helpers/stores.js'
import t from '../helpers/tap.js'

async function opened(url) {
  await (await openDatabase(parseDatabaseUrl(url))).close()
  return url
}

const tablesOf = (url) =>
  rowsOf(url, "pragma_table_list where type = 'table' and name not like 'sqlite%'", 'name')

for (const format of [1, 2, 3]) {
  t.test(`format ${format} keeps every row when it is opened`, async (t) => {
    const [frozen, current] = [frozenDatabase(t, format), await opened(frozenDatabase(t, format))]
    for (const table of await tablesOf(frozen)) {
      const columns = (await rowsOf(frozen, `pragma_table_info('${table}')`, 'name')).join()
      const before = await rowsOf(frozen, table, columns)
      const after = await rowsOf(current, table, columns)
      t.ok(before.length > 0 && before.every((row) => after.includes(row)), table)
    }
  })

  t.test(
    `format ${format} ends with a new database's schema, so no migration was edited`,
    async (t) => {
      const schemaOf = async (url) => {
        const rows = await query(await opened(url), 'select sql from sqlite_schema order by name')
        return rows.map(({ sql }) => sql?.replace(/\s+/g, ' '))
      }
      t.strictSame(await schemaOf(frozenDatabase(t, format)), await schemaOf(sqliteUrl(t)))
    },
  )
}

t.test('copy-database knows every table', async (t) => {
  const known = [...Object.keys(TABLES), 'coves_migrations'].sort()
  t.strictSame(await tablesOf(await opened(sqliteUrl(t))), known)
})
