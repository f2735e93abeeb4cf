import { sql } from 'kysely'
import type { Database } from '../../database/database.js'
import { createInvalidRequestError } from '../../request-errors.js'
import type { Sort } from '../browse/cursor.js'
import {
  type Condition,
  type PageQuery,
  type Row,
  readPageByFilteringThenSorting,
} from '../browse/listing.js'
import { tryParseCommunityIdentifier } from '../names.js'
import { buildPrefixMatchCondition, readCommunityPageMatchingPrefixes } from './matching.js'
import { type Prefixes, parseSearchQuery } from './query.js'

const MAX_WORDS = 32

/**
 * The three groups that make up a search's results, in order: the communities whose name, handle or
 * DID is the query (`named`), those that contain the query's words (`popular`), and those that
 * match only approximately (`loose`). Within each group, the most popular come first.
 */
export const SECTIONS: readonly [Sort, ...Sort[]] = ['named', 'popular', 'loose']

/**
 * Matches a URL, or only the path of one. It captures three groups: the host, the path, and the
 * query string or fragment.
 */
const LINK = /^(?:(?:https?:\/\/)?(?:www\.)?([a-z\d.-]+)(?::\d+)?)?(\/[^\s?#]*)?([?#]\S*)?$/i

/**
 * Reads a page of the communities that match the search text `q`. `tags` holds the request's
 * filters, such as a category or a language, and each result must match all of them.
 */
export async function searchCommunitiesBestMatchFirst(
  database: Database,
  q: string,
  tags: Prefixes,
  { limit, after }: PageQuery,
): Promise<Row[]> {
  if (!q.trim()) throw createInvalidRequestError('q must not be blank')
  const { wordCount, exact, loose } = parseSearchQuery(q)
  if (wordCount > MAX_WORDS)
    throw createInvalidRequestError(`q must not have more than ${MAX_WORDS} words`)

  const isNamed = await buildSqlToMatchIdentifierOrLink(database, q.trim())
  const firstSection = after ? SECTIONS.indexOf(after.sort) : 0
  const prefixesBySection: Partial<Record<Sort, Prefixes>> = { popular: exact, loose }
  const rows: Row[] = []
  const notInEarlierSections: Condition[] = []

  for (const [index, sort] of SECTIONS.entries()) {
    const prefixes = prefixesBySection[sort]
    const isInSection =
      sort === 'named' ? isNamed : prefixes?.length && buildPrefixMatchCondition(database, prefixes)
    if (!isInSection) continue

    if (index >= firstSection && rows.length < limit) {
      const rowFilters = prefixes
        ? notInEarlierSections
        : [buildPrefixMatchCondition(database, tags)]
      const query: PageQuery = { sort, limit: limit - rows.length, rowFilters }
      if (index === firstSection) query.after = after
      const found = prefixes
        ? await readCommunityPageMatchingPrefixes(database, [...prefixes, ...tags], query)
        : await readPageByFilteringThenSorting(database, query, isInSection)
      rows.push(...found)
    }
    notInEarlierSections.push(sql`not ${isInSection}`)
  }
  return rows
}

/**
 * Builds the SQL condition that selects the communities that the search text `q` identifies. `q`
 * may be a name, a handle, a DID, or a link that contains one of those. Returns undefined for any
 * other text.
 */
async function buildSqlToMatchIdentifierOrLink(
  database: Database,
  q: string,
): Promise<Condition | undefined> {
  const direct = buildSqlToMatchIdentifier(q)
  if (direct) return direct
  for (const candidate of guessCommunityIdentifiersFromUrl(q)) {
    const linked = buildSqlToMatchIdentifier(candidate)
    if (!linked) continue
    const [found] = await readPageByFilteringThenSorting(
      database,
      { sort: 'named', limit: 1 },
      linked,
    )
    if (found) return linked
  }
  return undefined
}

/**
 * Builds the SQL condition that selects communities by the DID, handle or name in `text`. Returns
 * undefined if `text` is none of those.
 */
function buildSqlToMatchIdentifier(text: string): Condition | undefined {
  const reference = tryParseCommunityIdentifier(text)
  if (!reference) return undefined
  const { by, value } = reference
  if (by === 'did') return sql`(did = ${value})`
  // A community's handle is `c-name.domain`, but the Coves web client shows it as `name.domain`, so
  // both forms are accepted.
  if (by === 'handle') return sql`(handle in (${value}, ${`c-${value}`}))`
  // The `name_key` column holds `<name>` for a community on this server, and `<name>!<domain>` for
  // one on another server. The range below covers both forms, because `"` comes directly after `!`
  // in ASCII.
  return sql`(name_key >= ${value} and name_key < ${`${value}"`})`
}

/**
 * Lists the parts of a link that could be a community's name, handle or DID, the likeliest first.
 */
function guessCommunityIdentifiersFromUrl(text: string): Set<string> {
  const [, host, path = '', queryOrFragment = ''] = LINK.exec(text) ?? []
  // Text without a slash or a dot is not treated as a link. This check is needed because the
  // regular expression above also matches text such as `C#` or `what?`.
  if (!/[/.]/.test(text)) return new Set()
  const segments = [path, queryOrFragment]
    .flatMap((part) => [part, decodePercentEscapes(part)])
    .map(extractCommunityNameFromUrlPart)
  if (!host) return new Set(segments)
  return new Set([...segments.flatMap((segment) => [`${segment}@${host}`, segment]), host])
}

/**
 * Picks the segment of a URL that is likely to name a community. That is the segment after `/c/`.
 * If the URL has no `/c/`, it is the last segment.
 */
function extractCommunityNameFromUrlPart(urlPart: string): string {
  const segments = urlPart.replace('/social.coves.community.profile/self', '').split(/[/?#=]/)
  return /\/c\/([^/?#]+)/.exec(urlPart)?.[1] ?? segments.findLast(Boolean) ?? ''
}

/** Decodes a URL's `%xx` escapes. Text with a broken escape is returned as it is. */
function decodePercentEscapes(text: string): string {
  try {
    return decodeURIComponent(text)
  } catch (error) {
    if (error instanceof URIError) return text
    throw error
  }
}
