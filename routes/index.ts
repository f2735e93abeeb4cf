import getSession from './auth/get-session.js'
import revoke from './auth/revoke.js'
import create from './community/create.js'
import deleteCommunity from './community/delete.js'
import get from './community/get.js'
import getImage from './community/get-image.js'
import list from './community/list.js'
import search from './community/search.js'
import subscribe from './community/subscribe.js'
import unsubscribe from './community/unsubscribe.js'
import update from './community/update.js'
import didDocuments from './did-documents.js'
import health from './health.js'
import home from './home/index.js'
import protectedResource from './protected-resource.js'

/**
 * The functions that add the server's routes. Their order here is the order in which the home page,
 * `GET /`, lists the XRPC methods.
 */
export const routes = [
  create,
  update,
  subscribe,
  get,
  getImage,
  list,
  search,
  unsubscribe,
  deleteCommunity,
  getSession,
  revoke,
  home,
  health,
  didDocuments,
  protectedResource,
]
