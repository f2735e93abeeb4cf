export interface Tables {
  pds_accounts: {
    name_key: string
    reserved_by: string
    /** Epoch milliseconds. */
    reserved_at: number
    sealed_password: string
    sealed_session: string | null
  }
}

/** Each table's primary key. */
export const KEYS = { pds_accounts: ['name_key'] }

/** This feature's share of the migration to format 2. */
export function statements(_dialect: 'sqlite' | 'postgres'): string[] {
  return []
}
