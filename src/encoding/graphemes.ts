/** Node 20 copies the whole text for each grapheme that it finds, so it gets a little at a time. */
const WINDOW = 256

let segmenter: Intl.Segmenter | undefined

/** The longest run of whole graphemes that `text` starts with and that keeps to both limits. */
export function cutText(text: string, maxGraphemes: number, maxBytes: number): string {
  if (text.length <= maxGraphemes && text.length * 3 <= maxBytes) return text
  let count = 0
  let bytes = 0
  let end = 0
  // Two more units show whether the last grapheme that fits goes on.
  for (const grapheme of graphemesOf(text.slice(0, maxBytes + 2))) {
    bytes += Buffer.byteLength(grapheme)
    if (++count > maxGraphemes || bytes > maxBytes) break
    end += grapheme.length
  }
  return text.slice(0, end)
}

function* graphemesOf(text: string): Generator<string> {
  segmenter ??= new Intl.Segmenter()
  for (let start = 0, size = WINDOW; start < text.length; ) {
    const window = text.slice(start, start + size)
    // A grapheme that ends within a character of the window's end may go on beyond it.
    const sure = start + size < text.length ? size - 2 : size
    const before = start
    for (const { segment, index } of segmenter.segment(window)) {
      if (index + segment.length > sure) break
      yield segment
      start += segment.length
      if (size > WINDOW) break
    }
    size = start === before ? size * 4 : WINDOW
  }
}
