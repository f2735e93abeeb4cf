import { execSync } from 'node:child_process'
import { chmodSync } from 'node:fs'
import { join } from 'node:path'

/** A self-signed certificate, which is also its own CA. */
export function certificate(folder, { name = 'IP:127.0.0.1', days = 1 } = {}) {
  const [cert, key] = ['crt', 'key'].map((ending) => join(folder, `server.${ending}`))
  const script = `openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \\
      -subj /CN=coves-test -addext subjectAltName=${name} -keyout server.key -out new.crt &&
    openssl x509 -in new.crt -signkey server.key -days ${days} -out server.crt`
  execSync(script, { cwd: folder, stdio: 'pipe' })
  chmodSync(key, 0o644)
  return { cert, key }
}
