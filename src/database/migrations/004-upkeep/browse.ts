export function listDdlToIndexOutdatedSearchText(): string[] {
  return [
    // `search_text` starts with a version marker, which is '§3 §4' in this release. This index
    // lists the communities that lack the marker, so that the server can find them quickly and
    // rebuild their search text.
    `create index communities_outdated on communities (id)
      where search_text != '' and search_text not like '§3 §4 %'`,
  ]
}
