import type { Settings } from '../options.js'
import { SERVICE_ID } from '../types.js'

/**
 * Lists the `aud` values that a refusal tells a developer to use. The default service ID is
 * accepted but not listed, because it is the Coves AppView's and would mislead in another service.
 */
export function listAdvisedAudiences({ did, serviceId }: Settings): string[] {
  return serviceId === SERVICE_ID ? [did] : [did + serviceId, did]
}
