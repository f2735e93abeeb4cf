export interface Tables {
  /** Accounts that the network reports as not active. `since` is in epoch milliseconds. */
  inactive_accounts: { did: string; status: string; since: number }
}

/** Each table's primary key. */
export const KEYS = { inactive_accounts: ['did'] }

/** This feature's share of the migration to format 2. */
export function statements(_dialect: 'sqlite' | 'postgres'): string[] {
  return [
    'create table inactive_accounts (did text not null primary key, status text not null, since bigint not null)',
  ]
}
