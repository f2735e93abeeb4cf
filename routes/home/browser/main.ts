// The home page's main script. It starts Swagger UI, in which a visitor can call the XRPC methods,
// and a panel that explains the token that the visitor pastes.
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

/**
 * The URL paths of the XRPC methods that cannot be undone. Each path maps to the question that the
 * page asks the visitor before calling the method.
 */
const CONFIRMATIONS: Record<string, string> = {
  [DELETE_PATH]: 'Delete this community for good? Its name can never be used again.',
  '/xrpc/social.coves.auth.revoke':
    'Revoke the pasted token for good? With "all": true, all of your tokens so far are revoked.',
}

/**
 * The HTTP statuses that show that a request passed authentication, even if it then failed. After a
 * POST gets one of these statuses, its single-use token cannot be used again.
 */
const STATUSES_AFTER_AUTH = [200, 400, 404, 409]

/**
 * A random suffix for the community names in the example requests. It changes with each page load,
 * because each community name can be registered only once.
 */
const suffix = Math.random().toString(36).slice(2, 6)

const { service, serverTimeMs } = JSON.parse(getElement('#methods').dataset.server ?? '')
const panel = new TokenPanel(service, serverTimeMs)

/**
 * Fetches the OpenAPI document and adapts it for Swagger UI. The example community names get a
 * random suffix, and the methods that cannot be undone move to a separate group at the end.
 */
async function fetchAndCustomizeOpenApiSpec(): Promise<object> {
  const text = await (await fetch('/openapi.json')).text()
  const openApi = JSON.parse(text.replace(/"(gardening|throwaway)"/g, `"$1-${suffix}"`))
  const paths: Record<string, PathItem> = openApi.paths
  for (const [path, item] of Object.entries(paths)) {
    if (!CONFIRMATIONS[path] || !item.post) continue
    item.post.tags = ['Cannot be undone']
    // Delete the path and add it again to move it to the end, because Swagger UI shows the paths in
    // the order in which they were added.
    delete paths[path]
    paths[path] = item
  }
  return openApi
}

function getAuthorizationHeader(): Record<string, string> {
  return panel.token ? { Authorization: `Bearer ${panel.token}` } : {}
}

/**
 * Wraps Swagger UI's link component, so that a long XRPC method name can break across lines after
 * each dot. By default, Swagger UI breaks a path only at a slash.
 */
function addWordBreaksToDeepLink(DeepLink: unknown, { React }: Swagger) {
  const addBreaks = (part: unknown) =>
    typeof part === 'string'
      ? part.split(/(?<=\.)/).flatMap((word) => [word, React.createElement('wbr')])
      : part
  return (props: { text: unknown }) =>
    React.createElement(DeepLink, { ...props, text: [props.text].flat().flatMap(addBreaks) })
}

/**
 * Wraps the Swagger UI component that shows a method's parameters. Below the parameters, it adds an
 * element that will show whether the pasted token may call the method. For the method that deletes
 * a community, it also adds a button that creates a community to delete.
 */
function addChecksAndButtonBelowParameters(Parameters: unknown, swagger: Swagger) {
  const { React } = swagger
  const updatePanel = () => panel.recheckTokenAndRedrawPanel()
  return (props: { pathMethod: [path: string, verb: string] }) => {
    const [path] = props.pathMethod
    const method = path.slice('/xrpc/'.length)
    return React.createElement(
      'div',
      null,
      React.createElement(Parameters, props),
      path === DELETE_PATH && React.createElement(renderCreateDemoCommunityButton, swagger),
      React.createElement('div', {
        className: 'method-checks',
        'data-method': method,
        ref: updatePanel,
      }),
    )
  }
}

/**
 * Renders a button that creates a throwaway community, so that the example request for deleting a
 * community has something to delete.
 */
function renderCreateDemoCommunityButton({ React }: Swagger): unknown {
  const name = `throwaway-${suffix}`
  const [result, setResult] = React.useState('')
  const onClick = () => createCommunityAndDescribeResult(name).then(setResult)
  return React.createElement(
    'p',
    { className: 'throwaway' },
    'This example deletes a community that no other example uses. Create that one first. ',
    React.createElement('button', { className: 'btn', type: 'button', onClick }, `Create ${name}`),
    React.createElement('output', null, result),
  )
}

/**
 * Creates a community, using the token that the visitor has pasted into the page. Returns a message
 * for the visitor that says whether the call succeeded.
 */
async function createCommunityAndDescribeResult(name: string): Promise<string> {
  const { token } = panel
  try {
    const body = JSON.stringify({ name })
    const response = await fetch(CREATE_PATH, {
      method: 'POST',
      headers: getAuthorizationHeader(),
      body,
    })
    if (STATUSES_AFTER_AUTH.includes(response.status)) panel.markTokenAsUsed(token)
    return response.ok ? 'Created.' : `${response.status} ${await response.text()}`
  } catch (error) {
    if (!(error instanceof TypeError)) throw error
    return `The call failed: ${error.message}`
  }
}

/** Makes the Execute button ask for confirmation if its method cannot be undone. */
function addConfirmationToExecuteButton(Execute: unknown, { React, oas3Selectors }: Swagger) {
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

/**
 * The token that Swagger UI sent with its latest POST to each URL. When a response arrives, the
 * page looks up its URL here to learn which single-use token the request has used up.
 */
const postedTokens = new Map<string, string>()

SwaggerUIBundle({
  spec: await fetchAndCustomizeOpenApiSpec(),
  dom_id: '#methods',
  tryItOutEnabled: true,
  defaultModelsExpandDepth: -1,
  validatorUrl: null,
  plugins: [
    {
      wrapComponents: {
        DeepLink: addWordBreaksToDeepLink,
        parameters: addChecksAndButtonBelowParameters,
        execute: addConfirmationToExecuteButton,
      },
    },
  ],
  requestInterceptor(request: { url: string; method: string; headers: object }) {
    Object.assign(request.headers, getAuthorizationHeader())
    if (request.method === 'POST') postedTokens.set(request.url, panel.token)
    return request
  },
  responseInterceptor(response: { url: string; status: number }) {
    const token = postedTokens.get(response.url)
    if (token && STATUSES_AFTER_AUTH.includes(response.status)) panel.markTokenAsUsed(token)
    return response
  },
})
