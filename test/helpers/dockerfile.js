import { chmodSync, cpSync, mkdirSync, readFileSync, statSync } from 'node:fs'
import { basename, join, matchesGlob, relative } from 'node:path'
import { CHECKOUT, run, SHELL_ENV } from './install.js'
import { scratchFolder } from './stores.js'

export const IS_ROOT = process.getuid() === 0

function linesOf(file) {
  const text = readFileSync(join(CHECKOUT, file), 'utf8')
  return text.replace(/^#.*/gm, '').replaceAll('\\\n', '').split('\n').filter(Boolean)
}

/** The last line of .dockerignore that matches the path, or a folder above it, decides. */
export function isInContext(path) {
  const paths = path.split('/').map((_, index, parts) => parts.slice(0, index + 1).join('/'))
  const rule = linesOf('.dockerignore').findLast((line) =>
    // Unlike a shell's, Docker's `*` matches a leading dot.
    paths.some((each) => matchesGlob(`_${each}`, `_${line.replace(/^!/, '')}`)),
  )
  return rule?.startsWith('!') ?? true
}

/** One stage, with a scratch folder as its root. Each instruction is a method. */
class Stage {
  env = {}
  user = { uid: 0, gid: 0 }

  constructor(t, base, node, stages) {
    Object.assign(this, { base, stages, root: scratchFolder(t) })
    chmodSync(this.root, 0o755)
    const bin = join(this.root, 'usr/local/bin')
    cpSync(node, join(bin, 'node'))
    this.env.PATH = `${bin}:${SHELL_ENV.PATH}`
  }

  /** What `docker run` and `docker exec` would give a process, as options for `spawn`. */
  processOptions(settings) {
    return { cwd: this.cwd, env: { ...this.env, ...settings }, ...(IS_ROOT && this.user) }
  }

  WORKDIR(path) {
    this.cwd = join(this.root, path)
    mkdirSync(this.cwd, { recursive: true })
  }

  COPY(text) {
    const [, stage, paths] = /^(?:--from=(\S+) )?(.+)/.exec(text)
    const sources = paths.split(' ')
    const target = join(this.cwd, sources.pop())
    const filter = (path) => stage !== undefined || isInContext(relative(CHECKOUT, path))
    for (const source of sources) {
      const from = join(stage ? this.stages.get(stage).root : CHECKOUT, source)
      if (!filter(from)) throw new Error(`.dockerignore leaves out ${source}`)
      const isIntoFolder = target.endsWith('/') && statSync(from).isFile()
      const to = isIntoFolder ? join(target, basename(from)) : target
      cpSync(from, to, { recursive: true, verbatimSymlinks: true, filter })
    }
  }

  RUN(text) {
    if (/[\s=>'"]\//.test(text)) throw new Error(`this would leave the scratch folder: ${text}`)
    // Only root may give a file away.
    const script = IS_ROOT ? text : text.replaceAll('chown ', 'true ')
    return run(['sh', '-c', script], { cwd: this.cwd, env: { ...SHELL_ENV, ...this.env } })
  }

  ENV(text) {
    for (const [name, value] of text.split(' ').map((pair) => pair.split('='))) {
      const rooted = value.replace(/(?<=^|:)\//g, `${this.root}/`)
      this.env[name] = rooted.replace(/\$(\w+)/g, (_, other) => this.env[other])
    }
  }

  USER(text) {
    const [uid, gid] = text.split(':').map(Number)
    this.user = { uid, gid }
  }

  VOLUME(path) {
    this.volume = join(this.root, path)
  }

  EXPOSE(port) {
    this.port = port
  }

  HEALTHCHECK(text) {
    this.healthCheck = ['sh', '-c', text.split(/\sCMD /)[1]]
  }

  ENTRYPOINT(json) {
    this.entryPoint = JSON.parse(json)
  }

  CMD(json) {
    this.command = JSON.parse(json)
  }
}

/** Carries out the Dockerfile, with `node` standing in for each base image. Returns the last stage. */
export async function buildImage(t, node) {
  const stages = new Map()
  let stage
  for (const line of linesOf('Dockerfile')) {
    const [, instruction, text] = /^(\w+) (.+)/.exec(line)
    if (instruction === 'FROM') {
      const [base, name] = text.split(' AS ')
      stage = new Stage(t, base, node, stages)
      stages.set(name, stage)
    } else await stage[instruction](text)
  }
  return stage
}
