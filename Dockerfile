FROM node:26-trixie AS build
WORKDIR /opt/chtail
COPY package.json package-lock.json ./
# The optional packages include the tests' ClickHouse, of 540 MB.
RUN npm ci --omit=optional --ignore-scripts
COPY tsconfig.json ./
COPY src src
RUN npm run build && chmod +x dist/cli/main.js

FROM node:26-trixie AS dependencies
WORKDIR /opt/chtail
COPY package.json package-lock.json ./
# Where better-sqlite3 has no prebuilt binary it compiles against the image's own headers. Only the addon is kept.
RUN npm ci --omit=dev --ignore-scripts \
    && npm_config_nodedir="$(node -p 'path.resolve(process.execPath, "../..")')" JOBS=max npm rebuild better-sqlite3 \
    && find node_modules/better-sqlite3/build node_modules/better-sqlite3/deps ! -type d ! -name better_sqlite3.node -delete \
    && rm -rf node_modules/better-sqlite3/build/Release/obj.target

FROM node:26-trixie-slim
WORKDIR /opt/chtail
COPY --from=dependencies /opt/chtail/node_modules node_modules
COPY --from=build /opt/chtail/dist dist
COPY web web
COPY package.json LICENSE ./
# Not the image's `node` user: on a host directory, its id 1000 is usually a person's.
RUN ln -s /opt/chtail/dist/cli/main.js /usr/local/bin/chtail \
    && install -d -o 10001 -g 10001 /var/lib/chtail
USER 10001:10001
# With SQLITE_TMPDIR, nothing is written outside the volume.
ENV STATE_DIRECTORY=/var/lib/chtail SQLITE_TMPDIR=/var/lib/chtail CHTAIL_HTTP_LISTEN=:9464
VOLUME /var/lib/chtail
EXPOSE 9464
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s \
    CMD ["node", "-e", "fetch(`http://127.0.0.1:${process.env.CHTAIL_HTTP_LISTEN.split(':').pop()}/healthz`).then((answer) => process.exit(answer.ok ? 0 : 1))"]
ENTRYPOINT ["chtail"]
CMD ["run"]
