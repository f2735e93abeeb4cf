// Example inputs for the OpenAPI document. Some examples depend on earlier ones, so they work when
// they are tried in the order in which the document lists the methods.
import type { Input, MethodId } from './methods.js'

const community = 'gardening'
/** An example avatar: a green square of 32 by 32 pixels, as a PNG in base64. */
const AVATAR =
  'iVBORw0KGgoAAAANSUhEUgAAACAAAAAgAQMAAABJtOi3AAAAA1BMVEUaf1UFbds+AAAADElEQVR42mNgGNwAAACgAAGO+7G0AAAAAElFTkSuQmCC'
const AVATAR_CID = 'bafkreics3cl3cgkq5sk4hlhr42g4dg4vokbsvd3jf73gry2pfkedn7obqy'

/**
 * The example parameters or body that the API documentation shows for each XRPC method. A method
 * that is not listed here can be called without any input.
 */
export const EXAMPLES: { [Id in MethodId]?: Partial<Input<Id>> } = {
  'social.coves.community.create': { name: community, description: 'Seeds, soil and slugs.' },
  'social.coves.community.update': { community, displayName: 'Gardening', avatarBlob: AVATAR },
  'social.coves.community.subscribe': { community },
  'social.coves.community.get': { community },
  'social.coves.community.getImage': { community, cid: AVATAR_CID },
  'social.coves.community.search': { q: 'garden' },
  'social.coves.community.unsubscribe': { community },
  // The name of a deleted community can never be used again, so this example does not delete the
  // community that the other examples use.
  'social.coves.community.delete': { community: 'throwaway' },
}
