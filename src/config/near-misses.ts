import { distance } from 'fastest-levenshtein'
import { type Environment, SECRETS, SETTINGS, valueIn } from './names.js'

const KNOWN: string[] = [...SETTINGS, ...SECRETS.map((name) => `${name}_FILE`)]

/** Other software's variables that are one letter from ours. */
const UNRELATED = /^(INSTANCE_(ID|[GPU]ID|DIR)|DATABASE_USR)$/

/** A warning for each variable that looks like a misspelt setting. It shows no value. */
export function nearMisses(env: Environment): string[] {
  return Object.keys(env).flatMap((name) => {
    if (KNOWN.includes(name) || UNRELATED.test(name) || !valueIn(env, name)) return []
    // Only secrets have a _FILE form. ENV_FILE and PORT_FILE belong to others.
    const meant = closest(name) ?? closest(name.replace(/(?<=_.+)_FILE$/, ''))
    return meant ? `${name} is not a setting, and is ignored: did you mean ${meant}?` : []
  })
}

function closest(name: string): string | undefined {
  const given = letters(name)
  const slips = (setting: string) => distance(given, letters(setting))
  return KNOWN.filter(
    (setting) =>
      sorted(given) === sorted(letters(setting)) || slips(setting) <= allowedSlips(given, setting),
  ).sort((a, b) => slips(a) - slips(b))[0]
}

/** The shorter a name, the sooner a changed letter makes another real one: POST, or RDS_URL. */
function allowedSlips(given: string, setting: string): number {
  const { length } = letters(setting.replace(/_FILE$/, ''))
  if (length >= 14) return 2
  return length >= 8 || (length >= 6 && given.length !== length) ? 1 : 0
}

function letters(name: string): string {
  return name
    .toUpperCase()
    .replace(/[_.\s-]/g, '')
    .replace(/URI$/, 'URL')
}

/** Equal for names whose letters or words are swapped. */
function sorted(text: string): string {
  return [...text].sort().join('')
}
