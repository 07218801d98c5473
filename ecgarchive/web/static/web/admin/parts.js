// What the upload page's scripts share.

export function size(bytes) {
  let value = Number(bytes.toPrecision(3)), power = 0;
  for (; value >= 1000 && power < 4; power++) value /= 1000;
  return `${Number(value.toPrecision(3))}\u00a0${["B", "kB", "MB", "GB", "TB"][power]}`;
}

// Resolves to the status and the JSON, or rejects with words for the user. It is an
// XMLHttpRequest because fetch reports no progress of an upload.
export function post(route, body, { csrfToken, signal, onProgress }) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest(), fail = (words) => reject(new Error(words));
    request.open("POST", route);
    request.responseType = "json";
    request.setRequestHeader("X-CSRFToken", csrfToken);
    request.upload.onprogress = ({ loaded, total }) => onProgress(loaded, total);
    request.onabort = () => fail("Cancelled. It is safe to send the files again.");
    request.onerror = () => fail("The connection broke off. It is safe to send the files again.");
    request.onload = () => {
      const { status, response } = request;
      if (status < 300 && response) resolve({ status, answer: response });
      else if (status === 401) fail("Your session has ended. Reload the page to log in.");
      else fail(response?.detail ?? `The server answered ${status}. It is safe to send the files again.`);
    };
    signal.addEventListener("abort", () => request.abort());
    request.send(body);
  });
}
