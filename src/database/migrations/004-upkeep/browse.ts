export function listDdlToIndexOutdatedSearchText(): string[] {
  return [
    // The `search_text` column holds the words by which a community can be found. It starts with a
    // marker of its format's version, which is '§3 §4' in this release. This index lists the
    // communities whose text lacks that marker, so that the server can find them quickly and
    // rebuild their search text.
    `create index communities_outdated on communities (id)
      where search_text != '' and search_text not like '§3 §4 %'`,
  ]
}
