export interface Tables {
  stream_cursors: { source: string; position: number }
}

/** Each table's primary key. */
export const KEYS = { stream_cursors: ['source'] }

/** This feature's share of the migration to format 2. */
export function statements(_dialect: 'sqlite' | 'postgres'): string[] {
  return [
    'create table stream_cursors (source text not null primary key, position bigint not null)',
  ]
}
