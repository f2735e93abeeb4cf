import { type Compilable, type CompiledQuery, type Expression, sql } from 'kysely'

class Slot {
  readonly name: string

  constructor(name: string) {
    this.name = name
  }
}

type Slots<Args> = { [Name in keyof Args]: Expression<Args[Name]> }

/** Builds a hot query's SQL once. Building takes longer than SQLite takes to run it. */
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
