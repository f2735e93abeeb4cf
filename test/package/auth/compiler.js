import ts from 'typescript'

/** Parsed files, shared by all the programs. Parsing Node's and Fastify's types takes most of the time. */
const parsed = new Map()

/**
 * Type-checks these files strictly, and with them the declarations of coves-auth that they reach.
 * Other packages' declarations are read, but not checked. Returns the program and its complaints.
 */
export function compile(cwd, files, compilerOptions) {
  const json = { strict: true, target: 'es2022', types: ['node'], ...compilerOptions }
  const { options, errors } = ts.convertCompilerOptionsFromJson(json, cwd)
  const host = ts.createCompilerHost(options)
  const { getSourceFile } = host
  host.getCurrentDirectory = () => cwd
  host.getSourceFile = (path, format) => {
    const key = `${format.impliedNodeFormat} ${path}`
    if (!parsed.has(key)) parsed.set(key, getSourceFile(path, format))
    return parsed.get(key)
  }
  const program = ts.createProgram(files, options, host)
  const isOurs = ({ fileName }) => files.includes(fileName) || fileName.includes('/coves-auth/')
  const diagnostics = [...errors, ...program.getOptionsDiagnostics()]
  for (const file of program.getSourceFiles().filter(isOurs)) {
    diagnostics.push(
      ...program.getSyntacticDiagnostics(file),
      ...program.getSemanticDiagnostics(file),
    )
  }
  return { program, complaints: ts.formatDiagnostics(diagnostics, host) }
}
