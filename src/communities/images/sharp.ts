import type sharp from 'sharp'
import { XrpcError } from '../../errors.js'

const DECODERS = ['Png', 'Jpeg', 'Webp', 'Nsgif'].map((name) => `VipsForeignLoad${name}Buffer`)

let loading: Promise<typeof sharp> | undefined

/** Loads sharp on first use, to keep it out of the start. */
export function loadSharp(): Promise<typeof sharp> {
  loading ??= import('sharp').then(({ default: sharp }) => {
    sharp.block({ operation: ['VipsForeignLoad'] })
    sharp.unblock({ operation: DECODERS })
    // Its cache would hold on to decoded pixels, and its threads would take every core.
    sharp.cache(false)
    sharp.concurrency(1)
    return sharp
  }, missing)
  return loading
}

function missing(cause: unknown): never {
  const message =
    'This server cannot read images until its operator runs `npm install --include=optional`, ' +
    "which installs sharp's binary"
  throw new XrpcError(500, 'InternalServerError', message, { reason: 'sharp_missing', cause })
}
