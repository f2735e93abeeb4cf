# `npm run test:package` carries these steps out without Docker. Keep paths in RUN relative.

# The full image has a compiler, for platforms that secp256k1 ships no binary for.
# sharp needs no script: its binaries are optional dependencies, which must not be omitted.
FROM node:24-bookworm AS build
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts
COPY tsconfig.json ./
COPY lexicons lexicons
COPY plugins plugins
COPY routes routes
COPY src src
RUN npm run build \
  && chmod +x dist/src/cli.js \
  && npm ci --omit=dev --ignore-scripts \
  && npm rebuild secp256k1

FROM node:24-bookworm-slim
WORKDIR /app
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
COPY package.json ./
COPY lexicons lexicons
RUN mkdir bin data \
  && ln -s ../dist/src/cli.js bin/coves-appview \
  && chown 1000:1000 data

# Neither NODE_ENV nor PORT is set: they would override a deployment's ENV and APPVIEW_PORT.
ENV HOST=0.0.0.0 PATH=/app/bin:$PATH
# The base image's `node` user, by number so that Kubernetes can tell that it is not root.
USER 1000:1000
VOLUME /app/data
EXPOSE 8081
# As in the server, a port that is no number, such as a container link's tcp://…, is unset.
HEALTHCHECK --interval=15s --timeout=5s --start-period=30s \
  CMD node -e "http.get({ host: '127.0.0.1', port: ['$PORT', '$APPVIEW_PORT', 8081].find((port) => port > 0), path: '/health' }, ({ statusCode }) => process.exit(statusCode === 200 ? 0 : 1))"
# No shell and no npm, so signals reach node.
ENTRYPOINT ["coves-appview"]
CMD ["serve"]
