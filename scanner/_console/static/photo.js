// Photos, and how they lie on the bench. A point is [column, row, x, y]: pixels of the photo, and mm.

const LONGEST_SIDE = 2400, MOST_BYTES = 50 << 20;

// Drawn anew, which shrinks it, turns it upright and drops what the camera wrote into it.
export async function fromFile(file) {
  if (file.size > MOST_BYTES) throw new Error("A photo may have 50 MB. Choose a smaller one.");
  const bitmap = await createImageBitmap(file).catch(() => {
    throw new Error(`${file.name} is not a picture that this browser reads. Choose a JPEG or PNG file.`);
  });
  const scale = Math.min(1, LONGEST_SIDE / Math.max(bitmap.width, bitmap.height)), canvas = document.createElement("canvas");
  Object.assign(canvas, { width: Math.ceil(bitmap.width * scale), height: Math.ceil(bitmap.height * scale) });
  const pen = Object.assign(canvas.getContext("2d"), { fillStyle: "#fff" });
  pen.fillRect(0, 0, canvas.width, canvas.height);
  pen.drawImage(bitmap, 0, 0, canvas.width, canvas.height);
  return load({ url: canvas.toDataURL("image/jpeg", 0.88), points: [] });
}

export async function load(stored) {
  if (!stored) return null;
  const image = Object.assign(new Image(), { src: stored.url });
  return image.decode().then(() => ({ ...stored, image, ...align(stored.points) }), () => null);
}

// Least squares. Up to three points give turn, scale and shift, so that the third is a check; more give shear too.
export function align(all) {
  const points = all.filter((point) => point.every(Number.isFinite));
  const mean = [0, 1, 2, 3].map((part) => points.reduce((sum, point) => sum + point[part], 0) / points.length);
  const sum = (i, j) => points.reduce((total, point) => total + (point[i] - mean[i]) * (point[j] - mean[j]), 0);
  const [uu, uv, vv, ux, vx, uy, vy] = [[0, 0], [0, 1], [1, 1], [0, 2], [1, 2], [0, 3], [1, 3]].map((pair) => sum(...pair));
  // Rows count downwards and y upwards, hence the signs.
  const along = (ux - vy) / (uu + vv), across = (uy + vx) / (uu + vv), spread = uu * vv - uv * uv;
  let [a, b, c, d] = [along, across, across, -along];
  if (points.length > 3 && spread > 0.01 * (uu + vv) ** 2) {
    [a, b, c, d] = [ux * vv - vx * uv, uy * vv - vy * uv, vx * uu - ux * uv, vy * uu - uy * uv].map((value) => value / spread);
  }
  if (points.length < 2 || !(Math.abs(a * d - b * c) > 1e-14)) return { matrix: null, misfit: null };
  const matrix = [a, b, c, d, mean[2] - a * mean[0] - c * mean[1], mean[3] - b * mean[0] - d * mean[1]];
  const misses = points.map((point) => Math.hypot(...onBench(matrix, point).map((value, axis) => value - point[2 + axis])));
  return { matrix, misfit: points.length > 2 ? Math.max(...misses) : null };
}

export const onBench = ([a, b, c, d, e, f], [column, row]) => [a * column + c * row + e, b * column + d * row + f];

export function corners({ image: { width, height }, matrix }) {
  return [[0, 0], [width, 0], [0, height], [width, height]].map((corner) => onBench(matrix, corner));
}
