// Starts the page: Swagger UI for the methods, and the panel that explains the pasted token.
import { getElement } from './dom.js'
import { TokenPanel } from './token-panel.js'

declare function SwaggerUIBundle(options: object): void
declare function confirm(question: string): boolean

/** What Swagger UI gives to a plugin that wraps one of its React components. */
interface Swagger {
  React: {
    createElement(type: unknown, props?: object | null, ...children: unknown[]): unknown
    useState(initial: string): [string, (next: string) => void]
  }
  oas3Selectors: { requestBodyValue(path: string, verb: string): string | undefined }
}

type PathItem = Record<string, { tags: string[] }>

const CREATE_PATH = '/xrpc/social.coves.community.create'
const DELETE_PATH = '/xrpc/social.coves.community.delete'

/** The methods that cannot be undone, each with the question to ask before it is called. */
const CONFIRMATIONS: Record<string, string> = {
  [DELETE_PATH]: 'Delete this community for good? Its name can never be used again.',
  '/xrpc/social.coves.auth.revoke':
    'Revoke the pasted token for good? With "all": true, all of your tokens so far are revoked.',
}

/** The statuses with which a method answers after the server has accepted the token. */
const STATUSES_AFTER_AUTH = [200, 400, 404, 409]

/** Each visit adds its own suffix to the examples' names, because a name can be taken only once. */
const suffix = Math.random().toString(36).slice(2, 6)

const { service, serverTimeMs } = JSON.parse(getElement('#methods').dataset.server ?? '')
const panel = new TokenPanel(service, serverTimeMs)

/** Fetches the OpenAPI document, and moves the methods that cannot be undone to a last group. */
async function loadDocument(): Promise<object> {
  const text = await (await fetch('/openapi.json')).text()
  const openApi = JSON.parse(text.replace(/"(gardening|throwaway)"/g, `"$1-${suffix}"`))
  const paths: Record<string, PathItem> = openApi.paths
  for (const [path, item] of Object.entries(paths)) {
    if (!CONFIRMATIONS[path] || !item.post) continue
    item.post.tags = ['Cannot be undone']
    // Swagger UI shows the paths in order of insertion.
    delete paths[path]
    paths[path] = item
  }
  return openApi
}

function getAuthorization(): Record<string, string> {
  return panel.token ? { Authorization: `Bearer ${panel.token}` } : {}
}

/** Lets a method's name wrap after each dot. Swagger UI allows that only at a slash. */
function wrapDeepLink(DeepLink: unknown, { React }: Swagger) {
  const addBreaks = (part: unknown) =>
    typeof part === 'string'
      ? part.split(/(?<=\.)/).flatMap((word) => [word, React.createElement('wbr')])
      : part
  return (props: { text: unknown }) =>
    React.createElement(DeepLink, { ...props, text: [props.text].flat().flatMap(addBreaks) })
}

/** Adds the token's checks below an open method's input, and below `delete` its preparing step. */
function wrapParameters(Parameters: unknown, swagger: Swagger) {
  const { React } = swagger
  const updatePanel = () => panel.update()
  return (props: { pathMethod: [path: string, verb: string] }) => {
    const [path] = props.pathMethod
    const method = path.slice('/xrpc/'.length)
    return React.createElement(
      'div',
      null,
      React.createElement(Parameters, props),
      path === DELETE_PATH && React.createElement(renderThrowawayStep, swagger),
      React.createElement('div', {
        className: 'method-checks',
        'data-method': method,
        ref: updatePanel,
      }),
    )
  }
}

/** Renders a button that creates the community which the example of `delete` names. */
function renderThrowawayStep({ React }: Swagger): unknown {
  const name = `throwaway-${suffix}`
  const [result, setResult] = React.useState('')
  const onClick = () => createCommunity(name).then(setResult)
  return React.createElement(
    'p',
    { className: 'throwaway' },
    'This example deletes a community that no other example uses. Create that one first. ',
    React.createElement('button', { className: 'btn', type: 'button', onClick }, `Create ${name}`),
    React.createElement('output', null, result),
  )
}

/** Creates a community with the pasted token, and returns a sentence that says how it went. */
async function createCommunity(name: string): Promise<string> {
  const { token } = panel
  try {
    const body = JSON.stringify({ name })
    const response = await fetch(CREATE_PATH, { method: 'POST', headers: getAuthorization(), body })
    if (STATUSES_AFTER_AUTH.includes(response.status)) panel.markPosted(token)
    return response.ok ? 'Created.' : `${response.status} ${await response.text()}`
  } catch (error) {
    if (!(error instanceof TypeError)) throw error
    return `The call failed: ${error.message}`
  }
}

/** Makes the Execute button ask for confirmation if its method cannot be undone. */
function wrapExecute(Execute: unknown, { React, oas3Selectors }: Swagger) {
  return (props: { path: string; method: string }) => {
    function onClickCapture(event: Event): void {
      const question = CONFIRMATIONS[props.path]
      if (!question) return
      const body = oas3Selectors.requestBodyValue(props.path, props.method) ?? ''
      if (!confirm(`${question}\n\n${body}`)) event.stopPropagation()
    }
    const button = React.createElement(Execute, props)
    return React.createElement('span', { className: 'execute-guard', onClickCapture }, button)
  }
}

/** The token of the latest request to each URL, if that request was a POST. */
const postedTokens = new Map<string, string>()

SwaggerUIBundle({
  spec: await loadDocument(),
  dom_id: '#methods',
  tryItOutEnabled: true,
  defaultModelsExpandDepth: -1,
  validatorUrl: null,
  plugins: [
    {
      wrapComponents: { DeepLink: wrapDeepLink, parameters: wrapParameters, execute: wrapExecute },
    },
  ],
  requestInterceptor(request: { url: string; method: string; headers: object }) {
    Object.assign(request.headers, getAuthorization())
    if (request.method === 'POST') postedTokens.set(request.url, panel.token)
    return request
  },
  responseInterceptor(response: { url: string; status: number }) {
    const token = postedTokens.get(response.url)
    if (token && STATUSES_AFTER_AUTH.includes(response.status)) panel.markPosted(token)
    return response
  },
})
